"""How far a run has come, and its copy on disk."""

import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

from depngram_torch.models.learner import State, Step
from depngram_torch.models.store import read_tensors, write_tensors
from depngram_torch.runtime import atomic
from depngram_torch.training.folder import RunFolder


@dataclass
class History:
    """One stage's curves, with an entry for each iteration done."""

    name: str
    train: list[float | None] = field(default_factory=list)
    dev: list[float | None] = field(default_factory=list)
    chosen: int = 0  # the best iteration so far
    finished: bool = False

    @property
    def done(self) -> int:
        return len(self.dev)

    def add(self, step: Step, budget: int) -> bool:
        """Returns whether to keep this step's result: the lowest on dev, or else the last."""
        best = self.dev[self.chosen - 1] if self.chosen else None
        self.train.append(None if step.train is None else float(step.train))
        self.dev.append(None if step.dev is None else float(step.dev))
        self.finished = bool(step.settled) or self.done >= budget
        if best is None or atomic.finite(best) is None:
            keep = step.dev is not None or self.finished
        else:
            keep = step.dev is not None and step.dev < best
        if keep:
            self.chosen = self.done
        return keep


@dataclass
class Progress:
    """The last stage may be under way, and then `state` is what its next iteration needs."""

    stages: list[History] = field(default_factory=list)
    kept: list[State] = field(default_factory=list)  # each stage's best result so far
    state: State = field(default_factory=dict)


class Checkpoints:
    """New tensors go to new files, and then `progress.json` is replaced to point to them.

    So a run that is cut short at any moment leaves either the old state or the new one.
    """

    def __init__(self, folder: RunFolder | None, started: float) -> None:
        self.folder = folder  # without one, nothing is saved
        self.started = started
        self.checksums: dict[str, str] = {}

    def seconds(self) -> float:
        """Spent on the run, by this process and by those that it goes on from."""
        return time.perf_counter() - self.started

    def save(self, progress: Progress) -> None:
        if not self.folder:
            return
        wanted = dict(zip(_result_files(progress), progress.kept, strict=True))
        if not progress.stages[-1].finished:
            wanted[_state_file(progress)] = progress.state
        self.checksums = {
            name: self.checksums.get(name) or _write(self.folder.state / name, tensors)
            for name, tensors in wanted.items()
        }
        stages = [asdict(stage) for stage in progress.stages]
        record = {"stages": stages, "seconds": self.seconds(), "sha256": self.checksums}
        atomic.write_json(self.folder.progress, record)
        self.folder.drop_tensors(keep=wanted)

    def load(self, device: torch.device) -> Progress:
        if not self.folder or not self.folder.progress.exists():
            return Progress()
        record, state = atomic.read_json(self.folder.progress), self.folder.state
        try:
            self.checksums = record["sha256"]
            self.started -= record["seconds"]
            progress = Progress([History(**stage) for stage in record["stages"]])
            progress.kept = [self._read(state / name, device) for name in _result_files(progress)]
            if not progress.stages[-1].finished:
                progress.state = self._read(state / _state_file(progress), device)
        except (KeyError, IndexError, TypeError) as error:
            raise atomic.damaged(self.folder.progress, "it does not describe a run") from error
        return progress

    def _read(self, path: Path, device: torch.device) -> State:
        # A copy is aligned as a fresh tensor is, which matrix products need to give the same bits.
        tensors = read_tensors(path, self.checksums[path.name], torch.device("cpu"))
        return {key: tensor.to(device, copy=True) for key, tensor in tensors.items()}


def _write(path: Path, tensors: State) -> str:
    with atomic.replacing(path) as draft:
        return write_tensors(draft, tensors)


def _result_files(progress: Progress) -> list[str]:
    stages = enumerate(progress.stages, 1)
    return [f"stage{number}-result{stage.chosen}.safetensors" for number, stage in stages]


def _state_file(progress: Progress) -> str:
    return f"stage{len(progress.stages)}-state{progress.stages[-1].done}.safetensors"
