"""One run, from its settings to its saved model."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch

from depngram_torch.errors import UserError
from depngram_torch.models import store
from depngram_torch.models.base import LanguageModel
from depngram_torch.models.learner import Learner
from depngram_torch.models.registry import family
from depngram_torch.runtime import atomic, memory
from depngram_torch.runtime.context import Runtime
from depngram_torch.runtime.device import choose_device
from depngram_torch.runtime.launch import joined
from depngram_torch.runtime.placement import Placement
from depngram_torch.text.dataset import Dataset
from depngram_torch.training.board import Board
from depngram_torch.training.config import RunConfig
from depngram_torch.training.folder import RunFolder
from depngram_torch.training.loop import run_stages
from depngram_torch.training.metrics import measure, sentence_checksums
from depngram_torch.training.monitor import Monitor
from depngram_torch.training.progress import Checkpoints, Progress

FINAL_FIGURES = ("perplexity", "perplexity_with_eos", "entropy")
SHOWN_PARSES, SHOWN_LENGTH = 5, 20


@dataclass(frozen=True)
class Outcome:
    model: LanguageModel[Any]
    metrics: dict[str, Any]  # empty on every rank but the first


def run(
    config: RunConfig,
    read_data: Callable[[], Dataset],
    folder: RunFolder | None = None,
    resume: bool = False,
    on_begin: Callable[[], None] = lambda: None,
) -> Outcome:
    """Train, on this process or on all that torchrun started. The caller has claimed `folder`.

    `on_begin` is called once every check has passed and an earlier run has been cleared away.
    """
    started = time.perf_counter()
    placement = Placement.from_environment()
    device = choose_device(config.device, placement.local_rank)
    learner_class = family(config.kind).learner
    if placement.size > 1 and not learner_class.shares_work:
        raise UserError(f"model={config.kind} trains in one process; start it without torchrun.")
    with joined(placement, device) as ranks:
        with memory.explaining_exhaustion("train on less text"):
            data = read_data()
        runtime = Runtime(device, getattr(torch, config.dtype), config.seed, ranks)
        learner = learner_class(config.model, data, runtime)
        with memory.explaining_exhaustion(learner.memory_remedies()):
            job = _Job(config, learner, folder, started)
            job.prepare(resume, placement)
            on_begin()
            return job.train()


class _Job:
    def __init__(
        self, config: RunConfig, learner: Learner[Any], folder: RunFolder | None, started: float
    ) -> None:
        self.config = config
        self.learner = learner
        self.data, self.ranks = learner.data, learner.runtime.ranks
        self.budgets = config.train.applied_to(learner.budgets())
        self.folder = folder
        self.checkpoints = Checkpoints(folder) if folder else None
        self.started = started
        self.progress = Progress()

    def prepare(self, resume: bool, placement: Placement) -> None:
        """Check that the run can go ahead; only then is anything in the folder touched."""
        folder, device = self.folder, self.learner.runtime.device
        sentences = sentence_checksums(self.data) if folder or self.ranks.size > 1 else {}
        resuming = resume and folder is not None and folder.description.exists()
        if folder and resuming:
            folder.refuse_changes(self.config.spelt(), sentences)
        elif folder and resume and folder.holds_work:
            raise UserError(f"{folder.path} has no run.json, so it cannot be resumed.")
        if self.config.train.check_memory:
            self._check_memory(memory.available(device, placement.local_size))
        if self.checkpoints and resuming:
            self.progress = self.checkpoints.load(device)
        self._check_ranks_agree(sentences)
        if folder and self.ranks.writes and not resuming:
            folder.begin(self.config.spelt(), sentences)

    def train(self) -> Outcome:
        folder = self.folder if self.ranks.writes else None
        board = Board(folder.path) if folder else None
        unit = family(self.config.kind).model.measure
        monitor = Monitor(self.data, unit, board, visible=self.ranks.writes)
        run_stages(self.learner, self.budgets, self.progress, monitor, self._save_state)
        model = self.learner.model(self.progress.kept)
        model.length_limit = self.config.longest
        self.progress.kept = []
        del self.learner  # its indices are not needed to score
        if not self.ranks.writes:
            return Outcome(model, {})
        if folder:
            store.save(model, folder.path)
            folder.write_test_set(self.data.test)
        metrics = measure(model, self.data, self.progress.stages)
        metrics |= {"seconds": round(self._seconds(), 2), "peak_memory_bytes": memory.peak()}
        if folder and board:
            self._show(board, model, metrics)
            atomic.write_json(folder.metrics, atomic.finite(metrics))
            folder.drop_state()
        return Outcome(model, metrics)

    def _seconds(self) -> float:
        return self.progress.seconds + time.perf_counter() - self.started

    def _save_state(self) -> None:
        if self.checkpoints and self.ranks.writes:
            self.checkpoints.save(self.progress, self._seconds())

    def _check_memory(self, available: int) -> None:
        needed = self.learner.memory_needed()
        if needed > available:
            raise UserError(
                f"This run needs about {memory.spell_bytes(needed)} of memory, and "
                f"{memory.spell_bytes(available)} is free; {self.learner.memory_remedies()}. "
                "(train.check_memory=false tries anyway.)"
            )

    def _check_ranks_agree(self, sentences: dict[str, str]) -> None:
        """Machines with different copies of the text or the state would train on in silence."""
        done = sum(stage.done for stage in self.progress.stages)
        facts = [done, *(int(checksum, 16) >> 1 for checksum in sentences.values())]
        own = torch.tensor(facts, device=self.learner.runtime.device)
        if not all(torch.equal(own, other) for other in self.ranks.gather(own)):
            raise UserError(
                "The ranks do not see the same text and saved state; give every machine the same "
                "data files and, to resume, the same run folder."
            )

    def _show(self, board: Board, model: LanguageModel[Any], metrics: dict[str, Any]) -> None:
        from depngram_torch.display.text import format_tree

        short = [s for s in self.data.dev if len(s) <= SHOWN_LENGTH][:SHOWN_PARSES]
        with suppress(UserError):  # not every model has trees
            for number, tree in enumerate(model.parse(short), 1):
                board.verbatim(f"dev_parses/{number}", format_tree(tree), 0)
        names = [f"{split}_{name}" for split in ("dev", "test") for name in FINAL_FIGURES]
        figures = {name: metrics[name] for name in (*names, "seconds") if name in metrics}
        board.hparams(self.config.spelt(), figures)
