"""The text that a finished run learnt from, and what a mixture must know of its members' texts."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.corpus.dataset import Dataset, load_dataset
from depngram_torch.corpus.holdout import split_text
from depngram_torch.corpus.repeats import find_repeats
from depngram_torch.errors import UserError
from depngram_torch.io.files import is_regular_file
from depngram_torch.models import store
from depngram_torch.training.config import original_data_settings
from depngram_torch.training.folder import RunFolder

logger = logging.getLogger(__name__)

MEMBERS_HELD_OUT = "members_held_out_sentences"  # in a mixture's metrics.json


class RunText(NamedTuple):
    """Both lack the sentences that are too long for the model."""

    whole: PackedSentences
    trained: PackedSentences  # without those that were held out


def read_run_text(run: RunFolder) -> RunText:
    """Read a run's training files again, as it read them. Raises if they are gone or changed."""
    faults = []
    for paths in run.input_paths():
        train, trees = (tuple(paths.get(key, ())) for key in ("data.train", "data.trees"))
        files = train + trees
        # With no file, train.py read the demo corpus; but Python was given its sentences.
        if "-" in files or not (files or run.command.exists()):
            faults.append("is not known")
        elif missing := list(filterfalse(is_regular_file, files)):
            faults.append(f"is no longer in {missing[0]}")
        else:
            text = _read(run, train, trees)
            if text.trained.checksum() == run.original_checksums().get("train"):
                return text
            faults.append(f"has changed in {', '.join(files) or 'the demo corpus'}")
    raise UserError(f"The text that {run.path} was trained on {faults[0]}.")


def _read(run: RunFolder, train: tuple[str, ...], trees: tuple[str, ...]) -> RunText:
    """The dev and test files are not needed: `metrics.json` says which sets were held out."""
    settings = original_data_settings(run.original_settings() or {})
    model, preprocessing, limit = store.read_description(run.path)
    trees = trees if model.trees_join_text else ()
    held_out = run.read_metrics().get("held_out_sentences", {})
    nothing = PackedSentences.from_sentences([])
    given = {split: nothing for split in ("dev", "test") if not held_out.get(split)}
    with _quietly():
        undivided = replace(settings, train=train or None, trees=trees or None, holdout=0)
        data = load_dataset(undivided, None, model.default_text, preprocessing)
        is_text = np.arange(len(data.train)) < len(data.train) - len(data.trees)
        given["train"] = data.train.where(is_text)
        splits = split_text(given, data.trees, settings.holdout, settings.tune_on_repeats)
    trained = splits.sets["train"].followed_by(data.trees) if data.trees else splits.sets["train"]
    return RunText(*(t.where(t.lengths <= (limit or np.inf)) for t in (data.train, trained)))


@contextmanager
def _quietly() -> Iterator[None]:
    """Without the notices that the run itself has given."""
    package = logging.getLogger("depngram_torch")
    level = package.level
    package.setLevel(logging.ERROR)
    try:
        yield
    finally:
        package.setLevel(level)


def without_members_text(data: Dataset, members: Iterable[str]) -> Dataset:
    """A mixture's data. If its members trained on most of dev, those sentences are left out."""
    dev = PackedSentences.from_sentences(data.dev)
    repeated = find_repeats(dev, _trained_texts(members))
    if repeated.all():
        raise UserError(
            "The members were trained on every sentence of the dev set, which would favour the "
            "one that has memorised it; give other text as data.dev, or give model.weights."
        )
    if not (count := int(repeated.sum())):
        return data
    logger.info(
        f"{count:,} of the {len(dev):,} dev sentences are a member's text, and are left out."
    )
    return replace(
        data, dev=list(dev.where(~repeated)), skipped=data.skipped | {"dev_repeats": count}
    )


def _trained_texts(members: Iterable[str]) -> Iterator[PackedSentences]:
    for run in _trained_runs(members, set()):
        try:
            yield read_run_text(run).trained
        except UserError as error:
            logger.info(f"{str(error).rstrip('.')}. Make sure that the dev set is other text.")


def count_held_out(checkpoints: Iterable[str]) -> int:
    """How many sentences these models, or their members, kept out of training."""
    total = 0
    for checkpoint in checkpoints:
        recorded = RunFolder.of_checkpoint(checkpoint).read_metrics().get(MEMBERS_HELD_OUT)
        if recorded is not None:  # the members themselves may be gone
            total += recorded
            continue
        for run in _trained_runs([checkpoint], set()):
            total += sum(run.read_metrics().get("held_out_sentences", {}).values())
    return total


def _trained_runs(checkpoints: Iterable[str], seen: set[Path]) -> Iterator[RunFolder]:
    """The run folders among `checkpoints`, with each mixture's members in its place."""
    for run in map(RunFolder.of_checkpoint, checkpoints):
        if run.metrics.is_file() and run.path.resolve() not in seen:
            seen.add(run.path.resolve())
            members = run.input_paths()[0].get("model.members")
            yield from _trained_runs(members, seen) if members else [run]
