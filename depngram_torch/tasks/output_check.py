"""Refuses a task whose results would take the place of what it reads, or of a run's file."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.io.overwriting import is_ours, refuse_to_overwrite
from depngram_torch.rescoring.nbest import files_in
from depngram_torch.training.folder import RunFolder

READ_KEYS = ("checkpoint", "input", "corrections", "tune", "references")
WRITTEN_KEYS = ("output", "lists")


def check_outputs(keys: Mapping[str, Any]) -> None:
    """`keys` has the values of the shared keys, and of the task's own."""
    outputs = {key: keys[key] for key in WRITTEN_KEYS if keys.get(key) not in (None, "-")}
    for key, output in outputs.items():
        needed = [
            (path, f"also named as {other}") for other, path in outputs.items() if other != key
        ]
        needed += _files_read(keys)
        for folder in Path(output).expanduser().resolve().parents[:2]:  # as of run/state/FILE
            needed += _run_files(RunFolder(folder))
        refuse_to_overwrite([output], needed, f"name another file as {key}")


def _files_read(keys: Mapping[str, Any]) -> Iterator[tuple[str | Path, str]]:
    for key in READ_KEYS:
        value = keys.get(key) or ()
        for path in [value] if isinstance(value, str) else value:
            yield path, f"read as {key}"
            if key == "checkpoint":
                run = RunFolder.of_checkpoint(path)
                yield from _run_files(run)
                yield from _run_inputs(run)
            elif (folder := Path(path).expanduser()).is_dir():
                yield from ((file, f"read as part of {key}") for file in files_in(folder))


def _run_files(run: RunFolder) -> Iterator[tuple[Path, str]]:
    # Beside a model that `save` wrote, a name such as metrics.json is free.
    is_whole_run = is_ours(run.path, "run.json")
    for path in run.own_files():
        if is_whole_run or is_ours(run.path, path.name):
            yield path, f"a file of the run in {run.path}"


def _run_inputs(run: RunFolder) -> Iterator[tuple[str, str]]:
    with suppress(UserError):  # the model may be whole, though its run.json is not
        for inputs in run.input_paths():
            for key, paths in inputs.items():
                yield from ((path, f"the {key} of {run.path}") for path in paths if path != "-")
