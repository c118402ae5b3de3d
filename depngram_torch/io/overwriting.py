"""What a command may not write over: anything that it reads, and a user's file in a run folder."""

import filecmp
import json
import logging
import os
import stat
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from depngram_torch.errors import UserError
from depngram_torch.io.conll import is_row
from depngram_torch.io.files import COMPRESSED, Source, read_lines

logger = logging.getLogger(__name__)

# The files that a run replaces, each with the JSON keys that tell ours from another program's.
RUN_FILES = {
    "run.json": {"settings", "sentences"},
    "model.json": {"format_version", "sha256"},
    "vocabulary.json": {"words", "strings"},
    "model.safetensors": set(),
    "metrics.json": {"vocabulary_checksum"},
    "test.jsonl": {"words", "tokens", "line"},
    "state/progress.json": {"stages", "sha256"},
}
MODEL_FILES = ("model.json", "vocabulary.json", "model.safetensors")


def refuse_to_overwrite(
    written: Iterable[Source], needed: Iterable[tuple[Source, str]], remedy: str
) -> None:
    """Raise if a path to be `written` leads to a file that is `needed`, under whatever name.

    Each needed path comes with the words that describe it. "-" stands for standard input.
    """
    targets = {_identity(path): path for path in written}
    for path, description in needed:
        if (identity := _identity(path)) and identity in targets:
            raise UserError(
                f"{targets[identity]} is {description}, and would be overwritten; {remedy}."
            )


def _identity(path: Source) -> tuple[int, int] | str | None:
    """None for a terminal or a pipe, which may well be both read and written."""
    real = os.path.realpath(os.path.expanduser(path))  # noqa: PTH111 (Path's raises on ~nobody)
    try:
        status = os.fstat(0) if path == "-" else Path(real).stat()
    except OSError:
        return real
    is_stored = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
    return (status.st_dev, status.st_ino) if is_stored else None


def refuse_users_files(folder: Path, names: Iterable[str] = RUN_FILES) -> None:
    """Raise if `folder` has a file by one of these `names` that this package did not write."""
    for name in names:
        if (folder / name).exists() and not is_ours(folder, name):
            raise not_ours(folder / name)


def is_ours(folder: Path, name: str) -> bool:
    """Whether `name` is one of `RUN_FILES`, and this package wrote it in `folder`."""
    if name not in RUN_FILES or not (folder / name).is_file():
        return False
    if (ours := _has_our_keys(folder, name)) is not None:
        return ours
    # Tensors, and a file that is damaged, are ours if the folder is.
    markers = ("run.json", "model.json") if name in MODEL_FILES else ("run.json",)
    return any(_has_our_keys(folder, marker) for marker in markers)


def not_ours(path: Path) -> UserError:
    return UserError(
        f"{path} was not written by this program, and would be overwritten; "
        "move it, or use another folder."
    )


def _has_our_keys(folder: Path, name: str) -> bool | None:
    """None if the file is not JSON."""
    if not RUN_FILES[name]:
        return None
    try:
        with (folder / name).open("rb") as file:
            value = json.loads(file.readline() if name.endswith(".jsonl") else file.read())
    except (OSError, ValueError, RecursionError):
        return None
    return isinstance(value, dict) and RUN_FILES[name] <= value.keys()


def keep_edited_conll(path: Path, draft: Path) -> None:
    """Users correct trees in place, so a CoNLL file that differs from `draft` is moved aside."""
    if not path.exists() or not path.stat().st_size or filecmp.cmp(path, draft, shallow=False):
        return
    ending = "".join(path.suffixes[-2:]) if path.suffix in COMPRESSED else path.suffix
    # The user's editor may have saved the file in a way that we cannot read.
    if ending.lower().startswith(".conll") or _has_conll_rows(draft) or _has_conll_rows(path):
        names = (path.with_name(f"{path.name.removesuffix(ending)}.{n}{ending}") for n in count(1))
        kept = path.rename(next(name for name in names if not os.path.lexists(name)))
        logger.warning(f"The earlier {path.name} differs from the new one, and is kept as {kept}.")


def _has_conll_rows(path: Path) -> bool:
    try:
        rows = (line for line in read_lines(path) if line.strip() and not line.startswith("#"))
        return is_row(next(rows, ""))
    except UserError:
        return False
