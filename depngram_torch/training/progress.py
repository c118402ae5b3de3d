"""How far a run has come, and its copy on disk."""

import time
from collections import deque
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

from depngram_torch import upgrade
from depngram_torch.io import atomic, tensor_files
from depngram_torch.io.tensor_files import IsSharded
from depngram_torch.protocol.learner import StateDict, Step
from depngram_torch.runtime.ranks import Ranks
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

    def save(self, folder: RunFolder | None, ranks: Ranks, is_sharded: IsSharded) -> None:
        """Write the new tensors to new files, and then replace `progress.json` to point to them.

        So a run that is cut short at any moment leaves either the old state or the new one.
        All ranks call this, and only the first has the `folder`.
        """
        wanted = dict(zip(self._files(), [*self.kept, self.state], strict=False))
        if self._state_is_the_result():
            wanted.popitem()
        for name in (name for name in wanted if name not in self._checksums):
            contents = tensor_files.file_contents(wanted[name], ranks, is_sharded)
            if folder:
                with atomic.replacing(folder.state / name) as draft:
                    self._checksums[name] = tensor_files.write(draft, contents)
            else:
                deque(contents, maxlen=0)
        self._checksums = {name: self._checksums.get(name, "") for name in wanted}
        if folder:
            stages = [asdict(stage) for stage in self.stages]
            record = {"stages": stages, "seconds": self.seconds(), "sha256": self._checksums}
            atomic.write_json(folder.progress, record)
            folder.drop_tensors(keep=wanted)

    def load(
        self, folder: RunFolder | None, device: torch.device, ranks: Ranks, is_sharded: IsSharded
    ) -> None:
        """Restore what `save` wrote, if anything. The first rank reads `folder` for all ranks."""
        path = folder.progress if folder else Path()
        record = ranks.broadcast_object(atomic.read_json(path) if path.is_file() else None)
        if record is None:
            return
        try:
            self._checksums = record["sha256"]
            self._started -= record["seconds"]
            self.stages = [History(**stage) for stage in record["stages"]]
            names, last = self._files(), self.stages[-1]
            if not last.finished and last.chosen == last.done and names[-1] not in self._checksums:
                names[-1] = names[-2]
            checksums = {name: self._checksums[name] for name in names}
        except (KeyError, IndexError, TypeError) as error:
            raise atomic.damaged(path, "it does not describe a run") from error
        found = {
            name: tensor_files.read_shared(path.parent / name, checksum, device, ranks, is_sharded)
            for name, checksum in checksums.items()
        }
        self.kept = [upgrade.tensors(dict(found[name])) for name in names]
        self.state = {} if last.finished else self.kept.pop()

    def _state_is_the_result(self) -> bool:
        """Whether the state is the kept result itself, so that one file can hold both."""
        last, state, result = self.stages[-1], self.state, self.kept[-1]
        if last.finished or last.chosen != last.done or state.keys() != result.keys():
            return False
        return all(state[name] is result[name] for name in state)

    def _files(self) -> list[str]:
        """The names of each stage's best result, and then of the state if a stage is under way."""
        names = [f"stage{n}-result{stage.chosen}" for n, stage in enumerate(self.stages, 1)]
        if not self.stages[-1].finished:
            names.append(f"stage{len(self.stages)}-state{self.stages[-1].done}")
        return [f"{name}.safetensors" for name in names]
