"""The training loop, for every model. `run` reads from top to bottom.

A model's `Learner` lists its stages, such as EM at order 2 and then at order 3. Each stage takes
one step an iteration; the loop keeps the step that is best on dev, logs it and saves it.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch

from depngram_torch.errors import UserError
from depngram_torch.models import store
from depngram_torch.models.base import LanguageModel
from depngram_torch.models.learner import Learner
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
from depngram_torch.training.progress import Progress

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    model: LanguageModel[Any]
    metrics: dict[str, Any]  # as in metrics.json; empty on ranks after the first


def run(
    config: RunConfig,
    read_data: Callable[[], Dataset],
    folder: RunFolder | None = None,
    resume: bool = False,
    on_begin: Callable[[], None] = lambda: None,
) -> Outcome:
    """Train, on this process or on all that torchrun started. The caller has locked `folder`."""
    progress = Progress()
    placement = Placement.from_environment()
    device = choose_device(config.device, placement.local_rank)
    learner_class = family(config.kind).learner
    if placement.size > 1 and not learner_class.shares_work:
        raise UserError(f"model={config.kind} trains in one process; start it without torchrun.")

    with joined(placement, device) as ranks, ExitStack() as stack:
        # Read the text, and make every check before anything in the folder changes.
        with memory.explaining_exhaustion("train on less text"):
            data = read_data()
        checksums = sentence_checksums(data) if folder or ranks.size > 1 else {}
        began = folder.began() if resume and folder else None
        resumed = folder if began else None
        if resumed and began:
            config.refuse_changes(began, str(resumed.path))
            resumed.refuse_other_text(checksums)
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
        stack.enter_context(memory.explaining_exhaustion(learner.memory_remedies()))
        if resumed:
            progress.load(resumed, device)
        _check_ranks_agree(runtime, progress, checksums)
        folder = folder if ranks.writes else None
        if folder and not resumed:
            folder.begin(config.spelt(), checksums)
        on_begin()
        monitor = Monitor(config, data, folder, visible=ranks.writes)

        # Train each stage in turn, from wherever `progress` stands.
        for number, budget in enumerate(budgets):
            history = progress.history(number, budget.name)
            if history.finished:
                continue
            with monitor.stage(budget, history.done):
                stage = learner.stage(progress.kept[:-1], budget.iterations)
                if history.done == 0:
                    progress.state = stage.start()
                if budget.iterations == 0:
                    progress.kept[-1] = dict(stage.at_start(progress.state).result)
                    progress.state, history.finished = {}, True
                while not history.finished:
                    monitor.start_iteration()
                    step = stage.step(progress.state, history.done + 1)
                    # Each dict is copied, since the next step may empty the one it is given.
                    if history.add(step, budget.iterations):
                        progress.kept[-1] = dict(step.result)
                    progress.state = {} if history.finished else dict(step.state)
                    monitor.end_iteration(history, step.scalars)
                    del step  # each `del` here may free gigabytes
                    if folder:
                        progress.save(folder)
                del stage
        model = learner.model(progress.kept)
        model.length_limit = config.longest
        del learner, progress.kept[:]
        if not ranks.writes:
            return Outcome(model, {})

        # Save the model before measuring it, and drop the saved state last of all.
        if folder:
            store.save(model, folder.path)
            folder.write_test_set(data.test)
        metrics = measure(model, data, progress.stages)
        metrics |= {"seconds": round(progress.seconds(), 2), "peak_memory_bytes": memory.peak()}
        monitor.end_run(model, metrics)
        if folder:
            atomic.write_json(folder.metrics, atomic.finite(metrics))
            folder.drop_state()
        return Outcome(model, metrics)


def _check_memory(learner: Learner[Any], available: int) -> None:
    if (needed := learner.memory_needed()) > available:
        raise UserError(
            f"This run needs about {memory.spell_bytes(needed)} of memory, and "
            f"{memory.spell_bytes(available)} is free; {learner.memory_remedies()}. "
            "(train.check_memory=false tries anyway.)"
        )


def _check_ranks_agree(runtime: Runtime, progress: Progress, checksums: dict[str, str]) -> None:
    """Refuse machines whose copies of the text or of the saved state differ."""
    done = sum(stage.done for stage in progress.stages)
    facts = [done, *(int(checksum, 16) >> 1 for checksum in checksums.values())]
    own = torch.tensor(facts, device=runtime.device)
    if not all(torch.equal(own, other) for other in runtime.ranks.gather(own)):
        raise UserError(
            "The ranks do not see the same text and saved state; give every machine the same "
            "data files and, to resume, the same run folder."
        )
