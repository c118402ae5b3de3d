"""A run's folder: who may write to it, and the files in it besides the model."""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self

from depngram_torch import upgrade
from depngram_torch.errors import UserError
from depngram_torch.io import atomic, overwriting
from depngram_torch.settings import TypedSettings
from depngram_torch.text.sentence import Sentence

if TYPE_CHECKING:  # the commands use this module before they import PyTorch
    from depngram_torch.runtime.ranks import Ranks

# The keys of a run whose values name what it reads.
INPUT_KEYS = (
    *("data.train", "data.dev", "data.test", "data.trees", "data.vocabulary", "data.pieces"),
    *("model.members", "model.function_words", "model.teacher", "model.encoder"),
)
EVENTS = "events.out.tfevents.{}.depngram"
STATE_TENSORS = re.compile(r"\.?stage\d+-(result|state)\d+\.safetensors(.*\.(part|lock))?")
PIECE = 1 << 26  # bytes of a file that go to the other ranks at once
SENTENCE_FIELDS = (
    "words",
    "tokens",
    "line",
    "tags",
    "heads",
    "partial_heads",
    "labels",
    "readings",
)

Paths = dict[str, list[str]]  # by key


def input_paths(keys: Mapping[str, Any]) -> Paths:
    """What a run reads, from its dotted keys."""
    values = {key: value for key in INPUT_KEYS if (value := keys.get(key))}
    return {
        key: list(map(str, v if isinstance(v, list | tuple) else [v])) for key, v in values.items()
    }


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = ""  # for a job of a sweep, such as "order=3,iterations=5"
        self.description = path / "run.json"  # the settings, and checksums of the sentences
        self.state = path / "state"
        self.progress = self.state / "progress.json"
        self.model = path / "model.json"
        self.test_set = path / "test.jsonl"
        self.metrics = path / "metrics.json"  # written last
        self.log = path / "train.log"
        # These two are there if train.py began the run.
        self.command = path / ".hydra" / "overrides.yaml"
        self.config = path / ".hydra" / "config.yaml"

    @classmethod
    def of_checkpoint(cls, checkpoint: str) -> Self:
        """A checkpoint may name the model's file in place of its folder."""
        path = Path(checkpoint).expanduser()
        return cls(path.parent if path.name in ("model.json", "model.safetensors") else path)

    @property
    def finished(self) -> bool:
        return self.metrics.exists() and self.model.exists()

    @property
    def holds_work(self) -> bool:
        """Whether a new run would replace something of worth."""
        return any(p.exists() for p in (self.model, self.progress, self.metrics, self.test_set))

    def own_files(self) -> list[Path]:
        """What a run writes here, whether or not it is there yet."""
        named = (self.path / name for name in overwriting.RUN_FILES)
        found = (path for f in self.event_folders() for path in f.glob(EVENTS.format("*")))
        return [*named, self.log, self.command, self.config, *self._tensor_files(), *found]

    def input_paths(self) -> list[Paths]:
        """Where the run's inputs may be now: where they were, or as typed from here."""
        settings = self.original_settings() or {}
        typed = {key: str(settings.get(key, "null")) for key in INPUT_KEYS}
        from_here = {
            key: text[1:-1].split(",") if text[:1] + text[-1:] == "[]" else [text]
            for key, text in typed.items()
            if text not in ("null", "[]")
        }
        recorded = atomic.read_json(self.description).get("inputs") if settings else None
        return [recorded, from_here] if recorded else [from_here]

    @contextmanager
    def locked(
        self, resume: bool = False, overwrite: bool = False, inputs: Paths | None = None
    ) -> Iterator[None]:
        """Keep other runs out, and refuse a run that would lose its `inputs` or other work."""
        overwriting.refuse_to_overwrite(
            [self.path, *self.own_files()],
            [(path, f"read as {key}") for key, paths in (inputs or {}).items() for path in paths],
            "give the run another folder",
        )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise atomic.cannot_write(self.path, error) from error
        busy = f"Another run is writing to {self.path}; wait for it, or use another folder."
        with atomic.locked(self.path / ".lock", busy):
            overwriting.refuse_users_files(self.path)
            if not overwrite and not (resume and self.description.exists()):
                self._refuse_to_overwrite()
            yield

    def begin(self, settings: TypedSettings, checksums: Mapping[str, str], inputs: Paths) -> None:
        """Clear away an earlier run, and note what this one is."""
        self.drop_state()
        for path in (self.metrics, self.model, self.test_set):
            path.unlink(missing_ok=True)
        for folder in {self.path, *self.event_folders()}:
            for path in folder.glob(EVENTS.format("*")):
                path.unlink()
            if folder != self.path:
                with suppress(OSError):
                    folder.rmdir()
        record = {"settings": settings, "sentences": checksums, "name": self.name}
        atomic.write_json(self.description, record | {"inputs": _absolute(inputs)})

    def note_moved_inputs(self, inputs: Paths) -> None:
        """A resumed run may read its text from other paths."""
        record = atomic.read_json(self.description)
        if record.get("inputs") != _absolute(inputs):
            atomic.write_json(self.description, record | {"inputs": _absolute(inputs)})

    def event_folders(self) -> tuple[Path, Path]:
        """Where TensorBoard's curves go, and where its HParams row goes.

        TensorBoard names a run after its folder, so a sweep's job has one with its name. And it
        cannot fill the row of a run in `--logdir` itself, so that row goes one folder down.
        """
        name = ""
        with suppress(UserError):  # there is no run yet
            name = Path(str(atomic.read_json(self.description).get("name", ""))).name.lstrip(".")
        return self.path / name, self.path / (name or "hparams")

    def original_settings(self) -> TypedSettings | None:
        """Those that the run began with, or None if there is no run here."""
        stored = self._read_description("settings")
        return upgrade.run_settings(stored) if stored else None

    def original_checksums(self) -> dict[str, str]:
        """Of the sentences that the run began with, by split."""
        return self._read_description("sentences")

    def read_metrics(self) -> dict[str, Any]:
        """Empty unless the run has finished."""
        if not self.metrics.is_file():
            return {}
        return upgrade.metrics(atomic.read_json(self.metrics), self.original_settings() or {})

    def refuse_other_text(self, checksums: Mapping[str, str]) -> None:
        original = self.original_checksums()
        for key, checksum in checksums.items():
            if original.get(key, checksum) != checksum:
                split = key.partition(".")[0]
                content = "listed words" if split == "vocabulary" else f"{split} sentences"
                raise UserError(
                    f"The {content} have changed since the run in {self.path} began; "
                    f"give the same data.{split}, or start a new run."
                )

    def drop_state(self) -> None:
        """Remove the saved state, and no file that another program put beside it."""
        self.progress.unlink(missing_ok=True)
        self.drop_tensors()
        with suppress(OSError):
            self.state.rmdir()

    def drop_tensors(self, keep: Collection[str] = ()) -> None:
        for path in self._tensor_files():
            if path.name not in keep:
                path.unlink()

    def write_test_set(self, sentences: Sequence[Sentence]) -> None:
        """Store the test set as the model reads it, so that it is not preprocessed twice."""
        rows = (
            {name: value for name in SENTENCE_FIELDS if (value := getattr(s, name)) is not None}
            for s in sentences
        )
        lines = (json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
        if sentences:
            atomic.write_text(self.test_set, "".join(lines))

    def read_test_set(self) -> list[Sentence]:
        if not self.test_set.is_file():
            raise UserError(f"{self.path} has no test set; add input=FILE.")
        try:
            with self.test_set.open("rb") as lines:
                return [Sentence(**json.loads(line)) for line in lines]
        except (ValueError, TypeError) as error:
            raise atomic.damaged(self.test_set, "a line is not a sentence") from error

    def _tensor_files(self) -> list[Path]:
        """The state's, with the drafts and locks that a killed run has left."""
        return [path for path in self.state.glob("*") if STATE_TENSORS.fullmatch(path.name)]

    def _read_description(self, part: str) -> dict[str, Any]:
        if not self.description.exists():
            return {}
        if not isinstance(found := atomic.read_json(self.description).get(part), dict):
            raise atomic.damaged(self.description, "it does not describe a run")
        return found

    def _refuse_to_overwrite(self) -> None:
        if self.progress.exists() and not self.finished:
            raise UserError(
                f"{self.path} holds an unfinished run; go on with resume={self.path}, "
                "or start again with overwrite=true."
            )
        if self.holds_work:
            work = "a finished model" if self.model.exists() else "another run's results"
            raise UserError(f"{self.path} holds {work}; use another folder, or add overwrite=true.")


def _absolute(inputs: Paths) -> Paths:
    def absolute(path: str) -> str:
        return path if path == "-" else str(Path(os.path.expanduser(path)).absolute())  # noqa: PTH111

    return {key: list(map(absolute, paths)) for key, paths in inputs.items()}


@contextmanager
def first_ranks_folder(own: RunFolder | None, ranks: "Ranks") -> Iterator[RunFolder]:
    """Rank 0's finished run, to read. The other ranks may not see it, and are sent a copy."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = own if own and ranks.writes else RunFolder(Path(scratch))
        for name in (*overwriting.MODEL_FILES, "metrics.json") if ranks.size > 1 else ():
            with (folder.path / name).open("rb" if ranks.writes else "wb") as file:
                while piece := ranks.broadcast_object(file.read(PIECE) if ranks.writes else b""):
                    if not ranks.writes:
                        file.write(piece)
        yield folder
