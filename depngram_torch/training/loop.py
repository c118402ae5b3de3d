"""The training loop, for every model. `run` reads from top to bottom.

A model's `Learner` lists its stages, such as EM at order 2 and then at order 3. Each stage takes
one step an iteration; the loop keeps the step that is best on dev, logs it and saves it.
"""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any, cast

import torch

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.errors import UserError
from depngram_torch.io import atomic, tensor_files
from depngram_torch.io.tensor_files import IsSharded
from depngram_torch.learning.rare_words import word_counts
from depngram_torch.models import store
from depngram_torch.models.registry import family
from depngram_torch.protocol.learner import ShardedLearner, StateDict
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.runtime import memory, slices
from depngram_torch.runtime.device import Runtime, choose_device, deterministic_algorithms
from depngram_torch.runtime.placement import Placement
from depngram_torch.runtime.ranks import Ranks, joined
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.settings import flatten
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.config import MOVABLE, RunConfig, original_budgets, typed_budgets
from depngram_torch.training.earlier_runs import (
    MEMBERS_HELD_OUT,
    count_held_out,
    without_members_text,
)
from depngram_torch.training.folder import RunFolder, first_ranks_folder, input_paths
from depngram_torch.training.memory_check import check_memory
from depngram_torch.training.metrics import measure
from depngram_torch.training.monitor import Monitor
from depngram_torch.training.progress import Progress

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    model: TrainedModel[Any]
    metrics: dict[str, Any]  # as in metrics.json; empty on ranks after the first
    dev: list[Sentence]


def run(
    config: RunConfig,
    read_data: Callable[[RunConfig, Ranks], Dataset],
    folder: RunFolder | None = None,
    resume: bool = False,
    on_begin: Callable[[], None] = lambda: None,
    needs_model: bool = True,
) -> Outcome:
    """Train, on this process or on all that torchrun started. The caller has locked `folder`.

    Unless it `needs_model`, a sharded table is never gathered, and only the metrics are of use.
    """
    progress = Progress()
    placement = Placement.from_environment()
    device = choose_device(config.device, placement.local_rank)
    if placement.size > 1 and not family(config.kind).learner.shares_work:
        raise UserError(f"model={config.kind} trains in one process; start it without torchrun.")

    with joined(placement, device, config.train.rank_timeout) as ranks, ExitStack() as stack:
        # Only rank 0 needs the folder: the others learn from it what there is to resume.
        original = folder.original_settings() if resume and folder and ranks.writes else None
        finished = bool(original and folder and folder.finished)
        facts = config, resume, original, finished, bool(folder)
        first_ranks_config, resume, original, finished, saves = ranks.broadcast_object(facts)
        if resume:
            config = first_ranks_config.with_local_keys(config)
        if config.deterministic:
            stack.enter_context(deterministic_algorithms())

        # Read the text, and make every check before anything in the folder changes.
        _check_ranks_agree(ranks, config, device, {"train": str(config.data.train is None)})
        stack.enter_context(memory.explaining_exhaustion("train on less text"))
        data, inputs = read_data(config, ranks), input_paths(flatten(asdict(config)))
        if data.dev and not config.data.tune_on_repeats and (tuned := config.model.tuned_members()):
            data = without_members_text(data, tuned)
        checksums = _checksums(config, data) if folder or ranks.size > 1 else {}
        if original and folder and ranks.writes:
            config.refuse_changes(original, str(folder.path))
            folder.refuse_other_text(checksums)
        _check_ranks_agree(ranks, config, device, checksums)
        if finished:
            return Outcome(*_load_finished_run(folder, ranks, device, needs_model), data.dev)
        runtime = Runtime(device, getattr(torch, config.dtype), config.seed, ranks)
        learner = family(config.kind).learner(config.model, data, runtime)
        own = original_budgets(learner.budgets(), original) if original else learner.budgets()
        budgets = config.train.applied_to(own)
        stack.enter_context(memory.explaining_exhaustion(learner.memory().remedies))
        if config.train.check_memory:
            check_memory(learner, placement.local_size)
        folder = folder if ranks.writes else None
        sharded = learner if isinstance(learner, ShardedLearner) and ranks.size > 1 else None
        is_sharded = sharded.is_sharded if sharded else tensor_files.none_sharded
        if original:
            progress.load(folder, device, ranks, is_sharded)
        if folder and original:
            folder.note_moved_inputs(inputs)
        elif folder:
            folder.begin({**config.typed(), **typed_budgets(budgets)}, checksums, inputs)
        on_begin()
        monitor = Monitor(config, data, folder, visible=ranks.writes)

        # Train each stage in turn, from wherever `progress` stands.
        for number, budget in enumerate(budgets):
            history = progress.history(number, budget.name)
            if history.finished and learner.is_complete(progress.kept[number]):
                continue
            with monitor.stage(budget, progress.stages[: number + 1]):
                stage = learner.stage(progress.kept[:number], budget.iterations)
                if history.done == 0 and not history.finished:
                    progress.state = stage.start()
                if budget.iterations == 0 and not history.finished:
                    progress.kept[number] = dict(stage.at_start(progress.state).result)
                    progress.state, history.finished = {}, True
                while not history.finished:
                    monitor.start_iteration()
                    step = stage.step(progress.state, history.done + 1)
                    # Each dict is copied, since the next step may empty the one it is given.
                    if history.add(step, budget.iterations):
                        progress.kept[number] = dict(step.result)
                    progress.state = {} if history.finished else dict(step.state)
                    monitor.end_iteration(history, step.scalars)
                    del step  # each `del` here may free gigabytes
                    if saves:
                        progress.save(folder, ranks, is_sharded)
                if not learner.is_complete(progress.kept[number]):
                    progress.kept[number] = stage.complete(progress.kept[number])
                del stage

        # Save the model before measuring it, and drop the saved state last of all.
        if sharded and not needs_model:
            measured = data.dev + data.repeated_dev + data.test
            model = sharded.excerpt(progress.kept, measured if ranks.writes else [])
            contents = tensor_files.file_contents(progress.kept[-1], ranks, is_sharded)
        else:
            if sharded:
                _gather(progress.kept[-1], ranks, is_sharded)
            model, contents = learner.model(progress.kept), None
        model.length_limit = config.longest
        if isinstance(model, WordByWord) and data.train:  # for `measures=[frequency]`
            text = model.vocabulary.encode_sentences(data.train)
            model.vocabulary.counts = word_counts(text, len(model.vocabulary)).tolist()
            del text
        del learner, sharded, is_sharded, progress.kept[:]
        if folder:
            store.write(model, folder.path, contents)
            folder.write_test_set(data.test)
        elif saves and contents:
            deque(contents, maxlen=0)  # sends this rank's slices
        if not ranks.writes:
            return Outcome(model, {}, data.dev)
        metrics = measure(model, data, progress.stages)
        metrics |= {"seconds": round(progress.seconds(), 2), "peak_memory_bytes": memory.peak()}
        if members := inputs.get("model.members"):
            metrics[MEMBERS_HELD_OUT] = count_held_out(members)
        monitor.end_run(model, metrics)
        if folder:
            atomic.write_json(folder.metrics, atomic.finite(metrics))
            folder.drop_state()
        return Outcome(model, metrics, data.dev)


def _load_finished_run(
    folder: RunFolder | None, ranks: Ranks, device: torch.device, needs_model: bool
) -> tuple[TrainedModel[Any], dict[str, Any]]:
    """The model and metrics of a run that was resumed after its end."""
    if folder and ranks.writes:
        folder.drop_state()  # in case it was killed at that very last step
        logger.info(f"The run in {folder.path} has already finished.")
    if ranks.size > 1 and not needs_model:
        metrics = folder.read_metrics() if folder and ranks.writes else {}
        return cast(TrainedModel[Any], None), metrics
    with first_ranks_folder(folder, ranks) as saved:
        return store.load(saved.path, device), saved.read_metrics()


def _gather(result: StateDict, ranks: Ranks, is_sharded: IsSharded) -> None:
    for name in filter(is_sharded, sorted(result)):
        result[name] = slices.gather_whole(result[name], ranks)


def _checksums(config: RunConfig, data: Dataset) -> dict[str, str]:
    """Of each split, and of the words if a file lists them."""
    if config.data.vocabulary is None:
        return data.checksums()
    return data.checksums() | {
        "vocabulary": atomic.short_checksum("\n".join(data.vocabulary.words))
    }


def _check_ranks_agree(
    ranks: Ranks, config: RunConfig, device: torch.device, checksums: dict[str, str]
) -> None:
    """Refuse machines whose settings or copies of the text differ."""
    own = {key: value for key, value in config.typed().items() if key not in MOVABLE}
    own |= {"device": device.type} | {f"data.{key}": value for key, value in checksums.items()}
    first, *others = ranks.gather_objects(own)
    for rank, other in enumerate(others, 1):
        for key in first | other:
            if first.get(key) != other.get(key):
                raise UserError(
                    f"Ranks 0 and {rank} differ in {key}; give every machine the same keys, "
                    "and the same text in its files."
                )
