"""The one training loop: read the text, run each stage in turn, keep what is best on dev, save."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from depngram_torch.errors import UserError
from depngram_torch.models import store
from depngram_torch.models.base import LanguageModel
from depngram_torch.models.learner import Budget, Learner
from depngram_torch.models.registry import family
from depngram_torch.runtime import atomic, memory
from depngram_torch.runtime.device import Runtime, choose_device
from depngram_torch.runtime.placement import Placement
from depngram_torch.runtime.ranks import joined
from depngram_torch.text.dataset import Dataset
from depngram_torch.training.config import RunConfig
from depngram_torch.training.folder import RunFolder
from depngram_torch.training.metrics import measure, sentence_checksums
from depngram_torch.training.monitor import Monitor
from depngram_torch.training.progress import Checkpoints, History, Progress

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    model: LanguageModel[Any]
    metrics: dict[str, Any]  # worked out on the first rank alone


def run(
    config: RunConfig,
    read_data: Callable[[], Dataset],
    folder: RunFolder | None = None,
    resume: bool = False,
    on_begin: Callable[[], None] = lambda: None,
) -> Outcome:
    """Train, on this process or on all that torchrun started. The caller has claimed `folder`.

    Nothing in the folder is touched until every check has passed; then `on_begin` is called.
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
        sentences = sentence_checksums(data) if folder or ranks.size > 1 else {}
        resumed = folder if resume and folder and folder.description.exists() else None
        if resumed:
            resumed.refuse_changes(config.spelt(), sentences)
            if resumed.finished:
                if ranks.writes:
                    resumed.drop_state()  # in case it was killed at that very last step
                logger.info(f"The run in {resumed.path} has already finished.")
                return Outcome(store.load(resumed.path, device), atomic.read_json(resumed.metrics))
        runtime = Runtime(device, getattr(torch, config.dtype), config.seed, ranks)
        learner = learner_class(config.model, data, runtime)
        budgets = config.train.applied_to(learner.budgets())
        if config.train.check_memory:
            _check_memory(learner, memory.available(device, placement.local_size))

        with memory.explaining_exhaustion(learner.memory_remedies()):
            checkpoints = Checkpoints(folder, started)
            progress = checkpoints.load(device) if resumed else Progress()
            _check_ranks_agree(runtime, progress, sentences)
            if not ranks.writes:
                folder = checkpoints.folder = None
            if folder and not resumed:
                folder.begin(config.spelt(), sentences)
            on_begin()

            monitor = Monitor(config, data, folder, visible=ranks.writes)
            run_stages(learner, budgets, progress, monitor, checkpoints)
            model = learner.model(progress.kept)
            model.length_limit = config.longest
            del learner, progress.kept[:]  # scoring needs neither, and they may be gigabytes
            if not ranks.writes:
                return Outcome(model, {})
            return _finish(model, data, progress, monitor, checkpoints)


def _finish(
    model: LanguageModel[Any],
    data: Dataset,
    progress: Progress,
    monitor: Monitor,
    checkpoints: Checkpoints,
) -> Outcome:
    """The model is saved before it is measured, and the state is dropped last of all."""
    if folder := checkpoints.folder:
        store.save(model, folder.path)
        folder.write_test_set(data.test)
    metrics = measure(model, data, progress.stages)
    metrics |= {"seconds": round(checkpoints.seconds(), 2), "peak_memory_bytes": memory.peak()}
    monitor.end_run(model, metrics)
    if folder:
        atomic.write_json(folder.metrics, atomic.finite(metrics))
        folder.drop_state()
    return Outcome(model, metrics)


def _check_memory(learner: Learner[Any], available: int) -> None:
    needed = learner.memory_needed()
    if needed > available:
        raise UserError(
            f"This run needs about {memory.spell_bytes(needed)} of memory, and "
            f"{memory.spell_bytes(available)} is free; {learner.memory_remedies()}. "
            "(train.check_memory=false tries anyway.)"
        )


def _check_ranks_agree(runtime: Runtime, progress: Progress, sentences: dict[str, str]) -> None:
    """Machines with different copies of the text or the state would train on in silence."""
    done = sum(stage.done for stage in progress.stages)
    facts = [done, *(int(checksum, 16) >> 1 for checksum in sentences.values())]
    own = torch.tensor(facts, device=runtime.device)
    if not all(torch.equal(own, other) for other in runtime.ranks.gather(own)):
        raise UserError(
            "The ranks do not see the same text and saved state; give every machine the same "
            "data files and, to resume, the same run folder."
        )


def run_stages(
    learner: Learner[Any],
    budgets: Sequence[Budget],
    progress: Progress,
    monitor: Monitor,
    checkpoints: Checkpoints,
) -> None:
    """Takes `progress` from wherever it stands to the end, saving it after each iteration."""
    for number, budget in enumerate(budgets):
        if number == len(progress.stages):
            progress.stages.append(History(budget.name))
            progress.kept.append({})
        if not progress.stages[number].finished:
            with monitor.stage(budget, progress.stages[number].done):
                _run_stage(learner, budget, progress, monitor, checkpoints)


def _run_stage(
    learner: Learner[Any],
    budget: Budget,
    progress: Progress,
    monitor: Monitor,
    checkpoints: Checkpoints,
) -> None:
    history = progress.stages[-1]
    stage = learner.stage(progress.kept[:-1], budget.iterations)
    if history.done == 0:
        progress.state = stage.start()
    while not history.finished:
        monitor.start_iteration()
        # The step may empty the dict it is given, which must not be one that is kept.
        step = stage.step(progress.state, history.done + 1)
        if history.add(step, budget.iterations):
            progress.kept[-1] = dict(step.result)
        progress.state = {} if history.finished else dict(step.state)
        monitor.end_iteration(history, step.scalars)
        del step  # a result that is not kept may be gigabytes
        checkpoints.save(progress)
