"""How far a run has come, and its copy on disk."""

import time
from dataclasses import asdict, dataclass, field

import torch

from depngram_torch.models.store import read_tensors, write_tensors
from depngram_torch.protocol.learner import StateDict, Step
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
        """Record a step, and say whether to keep it: the lowest on dev, or else the last."""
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


class Progress:
    """Each stage's curves and best result so far, and the state of the stage under way."""

    def __init__(self) -> None:
        self.stages: list[History] = []
        self.kept: list[StateDict] = []
        self.state: StateDict = {}
        self._started = time.perf_counter()
        self._checksums: dict[str, str] = {}  # of the files on disk, by name

    def history(self, number: int, name: str) -> History:
        """The history of stage `number`, which is begun if it is the next."""
        if number == len(self.stages):
            self.stages.append(History(name))
            self.kept.append({})
        return self.stages[number]

    def seconds(self) -> float:
        """The run's time so far, counting the processes that this one goes on from."""
        return time.perf_counter() - self._started

    def save(self, folder: RunFolder) -> None:
        """Write the new tensors to new files, and then replace `progress.json` to point to them.

        So a run that is cut short at any moment leaves either the old state or the new one.
        """
        wanted = dict(zip(self._files(), [*self.kept, self.state], strict=False))
        for name, tensors in wanted.items():
            if name not in self._checksums:
                with atomic.replacing(folder.state / name) as draft:
                    self._checksums[name] = write_tensors(draft, tensors)
        self._checksums = {name: self._checksums[name] for name in wanted}
        stages = [asdict(stage) for stage in self.stages]
        record = {"stages": stages, "seconds": self.seconds(), "sha256": self._checksums}
        atomic.write_json(folder.progress, record)
        folder.drop_tensors(keep=wanted)

    def load(self, folder: RunFolder, device: torch.device) -> None:
        """Take up what `save` left in `folder`, if anything."""
        if not folder.progress.exists():
            return
        record = atomic.read_json(folder.progress)
        try:
            self._checksums = record["sha256"]
            self._started -= record["seconds"]
            self.stages = [History(**stage) for stage in record["stages"]]
            files = [(folder.state / name, self._checksums[name]) for name in self._files()]
        except (KeyError, IndexError, TypeError) as error:
            raise atomic.damaged(folder.progress, "it does not describe a run") from error
        for path, checksum in files:
            tensors = read_tensors(path, checksum, torch.device("cpu"))
            # A copy is aligned as a new tensor is, which matrix products need for the same bits.
            self.kept.append({key: value.to(device, copy=True) for key, value in tensors.items()})
        self.state = {} if self.stages[-1].finished else self.kept.pop()

    def _files(self) -> list[str]:
        """The names of each stage's best result, and then of the state if a stage is under way."""
        names = [f"stage{n}-result{stage.chosen}" for n, stage in enumerate(self.stages, 1)]
        if not self.stages[-1].finished:
            names.append(f"stage{len(self.stages)}-state{self.stages[-1].done}")
        return [f"{name}.safetensors" for name in names]
