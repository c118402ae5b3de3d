"""Dev and test sets drawn from the training text, and a dev set that is kept apart from it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.corpus.repeats import find_repeats, number_distinct, without_copies
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

SEED = 0
SHARE = 1 / 200
SMALL_SHARE, SMALL_SIZE = 1 / 10, 200  # a small corpus gives this share, up to this size
# A text with fewer different sentences, and more copies of each, is a closed set such as commands.
FEWEST_DISTINCT, MOST_COPIES = 50, 4


@dataclass(frozen=True)
class Splits:
    sets: dict[str, PackedSentences]  # "train", "dev" and "test"
    held_out: dict[str, int]  # how many sentences of the training text went to each missing set
    # Those of dev that are not to be tuned on, as they are training text.
    repeated: list[Sentence] = field(default_factory=list)


def split_text(
    given: Mapping[str, PackedSentences],
    trees: Sequence[Sentence],
    share: float | None,
    tune_on_repeats: bool,
) -> Splits:
    """The `given` sets, and the others drawn from "train". All keep their order.

    The `trees` are trained on too, but are too few to spare any.
    """
    pool = given["train"]
    size = _holdout_size(len(pool), share)
    ranks = _shuffled_ranks(len(pool))
    drawn = {"dev": (size <= ranks) & (ranks < 2 * size), "test": ranks < size}
    masks = {split: mask for split, mask in drawn.items() if split not in given}
    splits = _take_out(given, masks)
    dev = splits.sets["dev"]
    if tune_on_repeats or not dev:
        return splits
    # A given dev set must not repeat a drawn test set either.
    text = pool if "dev" in given else splits.sets["train"]
    repeated = find_repeats(dev, [text, PackedSentences.from_sentences(trees)])
    if not repeated.any():
        return splits
    if "dev" in given and repeated.all() and size:
        logger.info("All of the dev set is training text, so a held-out part takes its place.")
        others = {split: sentences for split, sentences in given.items() if split != "dev"}
        return split_text(others, trees, share, tune_on_repeats)
    if "dev" not in given and (redrawn := _draw_distinct(pool, share)) is not None:
        logger.info("Most sentences of the text are repeated, so dev takes all copies of its own.")
        masks["dev"] = redrawn & ~masks.get("test", np.False_)
        splits = _take_out(given, masks)
        return replace(splits, sets=splits.sets | {"dev": without_copies(splits.sets["dev"])})
    if "dev" not in given and repeated.all():  # a closed set, in which new text repeats too
        return splits
    _report_repeats(repeated)
    sets = splits.sets | {"dev": dev.where(~repeated)}
    return replace(splits, sets=sets, repeated=list(dev.where(repeated)))


def _take_out(given: Mapping[str, PackedSentences], masks: dict[str, np.ndarray]) -> Splits:
    pool = given["train"]
    sets = {split: pool.where(mask) for split, mask in masks.items()}
    held_out = {split: len(sentences) for split, sentences in sets.items()}
    if masks:
        sets["train"] = pool.where(~np.any(list(masks.values()), axis=0))
    return Splits({**given, **sets}, held_out)


def _draw_distinct(pool: PackedSentences, share: float | None) -> np.ndarray | None:
    """[pool]: all the copies of some of its least repeated sentences, if it can spare them."""
    ids, copies = number_distinct(pool)
    order = np.lexsort((_shuffled_ranks(len(copies)), copies))
    chosen = order[: _holdout_size(len(copies), share)]
    if not len(chosen) or (len(copies) < FEWEST_DISTINCT and copies[chosen].max() > MOST_COPIES):
        return None
    return np.isin(ids, chosen)


def _shuffled_ranks(count: int) -> np.ndarray:
    # NumPy promises never to change this generator's stream.
    return np.random.RandomState(SEED).permutation(count)


def _holdout_size(sentences: int, share: float | None) -> int:
    if share is None or not sentences:
        return max(int(sentences * SHARE), min(int(sentences * SMALL_SHARE), SMALL_SIZE))
    return min(max(round(sentences * share), 1), (sentences - 1) // 2) if share else 0


def _report_repeats(repeated: np.ndarray) -> None:
    if repeated.all():
        logger.warning(
            "All of the dev set is training text, so nothing is tuned on it, and its figures are "
            "too good; give other text as data.dev."
        )
    else:
        logger.info(
            f"{repeated.sum():,} of the {len(repeated):,} dev sentences are training text, "
            "and are left out."
        )
