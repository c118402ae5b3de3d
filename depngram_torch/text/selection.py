"""Which sentences a run uses, and for what. Each filter counts what it leaves out in `skipped`."""

import logging
import math
from collections import Counter
from itertools import compress

import numpy as np

from depngram_torch.errors import UserError
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

HOLDOUT_SEED = 0
HOLDOUT_SHARE = 1 / 200
SMALL_SHARE, SMALL_SIZE = 1 / 10, 200  # a small corpus gives this share, up to this size


def hold_out(parts: dict[str, list[Sentence]], share: float | None) -> dict[str, list[Sentence]]:
    """Fill a missing "dev" or "test" from "train". Sentences keep their order."""
    pool = parts["train"]
    size = _holdout_size(len(pool), share)
    missing = [split for split in ("test", "dev") if split not in parts]
    if missing and not size and share != 0:
        logger.warning(
            f"Too few sentences ({len(pool)}) to hold any out; "
            f"give {' and '.join(f'data.{split}' for split in reversed(missing))}."
        )
    # NumPy promises never to change this generator's stream.
    ranks = np.random.RandomState(HOLDOUT_SEED).permutation(len(pool))
    held = {"test": ranks < size, "dev": (size <= ranks) & (ranks < 2 * size)}
    masks = {split: held[split] for split in missing}
    if masks:
        masks["train"] = ~np.any(list(masks.values()), axis=0)
    return parts | {split: list(compress(pool, mask.tolist())) for split, mask in masks.items()}


def _holdout_size(sentences: int, share: float | None) -> int:
    if share is None:
        return max(int(sentences * HOLDOUT_SHARE), min(int(sentences * SMALL_SHARE), SMALL_SIZE))
    return min(max(round(sentences * share), 1), (sentences - 1) // 2) if share else 0


def within_lengths(
    sentences: list[Sentence],
    shortest: int | None,
    longest: int | None,
    name: str,
    skipped: Counter[str],
) -> list[Sentence]:
    """Apply `data.min_length` and `data.max_length`. Blank lines go too, uncounted."""
    lengths = _lengths(sentences)
    blank = lengths == 0
    if blank.all():
        raise UserError(f"There are no words in {name}; give text with one sentence a line.")
    too_short = ~blank & (lengths < (shortest or 0))
    too_long = lengths > (longest or math.inf)
    wanted = ~(blank | too_short | too_long)
    if not wanted.any():
        raise UserError(
            f"The sentences of {name} have {lengths[~blank].min()} to {lengths.max()} words, "
            "and none is within data.min_length and data.max_length; widen those."
        )
    skipped["only_punctuation"] += sum(s.kept == [] for s in compress(sentences, blank.tolist()))
    skipped["min_length"] += int(too_short.sum())
    skipped["max_length"] += int(too_long.sum())
    return list(compress(sentences, wanted.tolist()))


def within_limit(
    sentences: list[Sentence], limit: int | None, name: str, skipped: Counter[str], required: bool
) -> list[Sentence]:
    """Apply the model's limit, with a warning; with an error if a `required` set is lost whole."""
    lengths = _lengths(sentences)
    past = lengths > (limit or math.inf)
    count = int(past.sum())
    if not count:
        return sentences
    longest = sentences[int(lengths.argmax())]
    fault = f"over the limit of {limit:,} words (line {longest.line} has {len(longest):,})"
    if required and count == len(sentences):
        raise UserError(
            f"Every sentence of {name} is {fault}; "
            "put one sentence on each line, or raise length_limit=."
        )
    logger.warning(
        f"Skipped {count:,} of {len(sentences):,} sentences in {name} as {fault}; "
        "length_limit= raises it."
    )
    skipped["length_limit"] += count
    return list(compress(sentences, (~past).tolist()))


def _lengths(sentences: list[Sentence]) -> np.ndarray:
    return np.array([len(sentence.tokens) for sentence in sentences], dtype=np.int64)
