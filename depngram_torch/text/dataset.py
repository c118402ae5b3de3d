"""The sentences that a run trains, tunes and tests on, and the `data.*` keys that choose them."""

import gc
import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from itertools import compress

import numpy as np

from depngram_torch.errors import UserError
from depngram_torch.settings import at_least
from depngram_torch.text.demo import DEMO_SETTINGS, demo_lines
from depngram_torch.text.diagnostics import warn_about_tokenization, warn_about_unknown_words
from depngram_torch.text.encodings import codec_name
from depngram_torch.text.files import source_name
from depngram_torch.text.preprocessing import Column, Preprocessing, TagColumn
from depngram_torch.text.reader import read_sentences
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import Tokenizer
from depngram_torch.text.vocabulary import Vocabulary

logger = logging.getLogger(__name__)

Texts = Iterable[str | Sequence[str] | Sentence]

SPLITS = ("train", "dev", "test")
HOLDOUT_SEED = 0
HOLDOUT_SHARE = 1 / 200
SMALL_SHARE, SMALL_SIZE = 1 / 10, 200  # a small corpus gives this share, up to this size


@dataclass(frozen=True)
class DataSettings:
    """The `data.*` keys. Where None stands for a default, the demo may have another."""

    train: str | None = None  # None: the demo
    dev: str | None = None
    test: str | None = None
    holdout: float | None = None  # None: 1/200, and more of a small corpus
    encoding: str | None = None
    tokenizer: Tokenizer | None = None  # None: whitespace
    language: str = "en"
    column: Column = "form"
    tag_column: TagColumn = "upos"
    lowercase: bool | None = None  # None: false
    drop_punctuation: bool = False
    numbers: bool = False
    min_count: int = 1
    max_vocabulary: int | None = None
    min_length: int | None = None
    max_length: int | None = None

    def __post_init__(self) -> None:
        if self.holdout is not None and not 0 <= self.holdout < 0.5:
            raise UserError(f"data.holdout={self.holdout} must be a share from 0 to under 0.5.")
        at_least("data.min_count", self.min_count, 1)
        at_least("data.max_vocabulary", self.max_vocabulary, 1)
        at_least("data.min_length", self.min_length, 0)
        at_least("data.max_length", self.max_length, self.min_length or 1)
        if self.encoding:
            codec_name(self.encoding)

    @property
    def preprocessing(self) -> Preprocessing:
        """For the user's own text. The demo's is on the `Dataset` that `load_dataset` gives."""
        values = {key.name: getattr(self, key.name) for key in fields(Preprocessing)}
        return Preprocessing(**{key: value for key, value in values.items() if value is not None})


@dataclass
class Dataset:
    """No sentence here is blank or too long. `dev` and `test` may be empty."""

    train: list[Sentence]
    dev: list[Sentence]
    test: list[Sentence]
    vocabulary: Vocabulary
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    skipped: dict[str, int] = field(default_factory=dict)  # sentences left out, by reason
    encoding: str | None = None  # `data.encoding`, for any other file that a model reads


def load_dataset(settings: DataSettings, length_limit: int | None = None) -> Dataset:
    """Read the files that `settings` names; without `train`, the demo corpus."""
    paths = {split: getattr(settings, split) for split in SPLITS}
    if list(paths.values()).count("-") > 1:
        raise UserError("Only one of data.train, data.dev and data.test can be standard input.")
    if "" in paths.values():  # most often an unset shell variable
        split = next(split for split, path in paths.items() if path == "")
        raise UserError(f"data.{split} is empty; give it a path, or leave it out.")
    names = {split: source_name(path) for split, path in paths.items() if path}
    texts: dict[str, Texts] = {}
    if settings.train is None:
        settings = _with_demo_defaults(settings)
        names["train"], texts["train"] = "the demo corpus", demo_lines()
    for split, path in paths.items():
        if path:
            texts[split] = read_sentences(path, settings.preprocessing, settings.encoding)
    return _assemble(texts, names, settings, length_limit)


def build_dataset(
    train: Texts,
    dev: Texts | None,
    test: Texts | None,
    settings: DataSettings,
    length_limit: int | None = None,
) -> Dataset:
    """The same from strings, word lists or ready `Sentence`s. The paths in `settings` go unused."""
    given = zip(SPLITS, (train, dev, test), strict=True)
    texts = {split: text for split, text in given if text is not None}
    if any(isinstance(text, str) for text in texts.values()):
        raise UserError("Expected a list of sentences, not one string; wrap it in [ ].")
    return _assemble(texts, {split: f"the {split} set" for split in texts}, settings, length_limit)


def _with_demo_defaults(settings: DataSettings) -> DataSettings:
    unset = {key: value for key, value in DEMO_SETTINGS.items() if getattr(settings, key) is None}
    # The demo's bound gives way where it would contradict the user's.
    if (settings.max_length or math.inf) < DEMO_SETTINGS["min_length"]:
        unset.pop("min_length", None)
    if (settings.min_length or 0) > DEMO_SETTINGS["max_length"]:
        unset.pop("max_length", None)
    return replace(settings, **unset)


def _assemble(
    texts: dict[str, Texts], names: dict[str, str], settings: DataSettings, length_limit: int | None
) -> Dataset:
    skipped: Counter[str] = Counter()
    with _collector_paused():
        # Training text last, so that a fault in a small file shows at once.
        order = [split for split in reversed(SPLITS) if split in texts]
        parts = {
            split: _read(texts[split], names[split], settings, skipped, split == "train")
            for split in order
        }
        # The split comes before the model's limit, so that it is the same for every model.
        parts = hold_out(parts, settings.holdout)
        for split in SPLITS:
            names.setdefault(split, f"the {split} set held out of {names['train']}")
            parts[split] = within_limit(
                parts[split], length_limit, names[split], skipped, required=split == "train"
            )
        tokens = (sentence.tokens for sentence in parts["train"])
        vocabulary = Vocabulary.count(tokens, settings.min_count, settings.max_vocabulary)
    if not any(word in vocabulary for word in vocabulary.words):
        raise UserError(
            f"No word of {names['train']} occurs data.min_count={settings.min_count} times; "
            "lower that, or give more text."
        )
    for split in ("dev", "test"):
        if split in texts or split == "dev":  # two held-out sets would warn alike
            warn_about_unknown_words(parts[split], vocabulary, names[split])
    train, dev, test = (parts[split] for split in SPLITS)
    return Dataset(
        train, dev, test, vocabulary, settings.preprocessing, dict(+skipped), settings.encoding
    )


def _read(
    texts: Texts, name: str, settings: DataSettings, skipped: Counter[str], required: bool
) -> list[Sentence]:
    preprocessing = settings.preprocessing
    sentences = [
        text if isinstance(text, Sentence) else preprocessing.sentence(text, line)
        for line, text in enumerate(texts, 1)
    ]
    if not sentences and not required:  # from Python, an empty list asks for no such set
        return []
    warn_about_tokenization(sentences, preprocessing, name)
    return within_lengths(sentences, settings.min_length, settings.max_length, name, skipped)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Sentences hold no cycles, and the collector would walk them all again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # moves them to the oldest generation without a walk
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()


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
