"""The one training loop: each stage in turn, keeping the iteration that is best on dev."""

from collections.abc import Sequence
from typing import Any

from depngram_torch.models.learner import Budget, Learner
from depngram_torch.training.monitor import Monitor
from depngram_torch.training.progress import Checkpoints, History, Progress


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
