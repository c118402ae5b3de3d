"""The sentences that a run trains, tunes and tests on."""

import gc
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from depngram_torch.errors import UserError
from depngram_torch.text.demo import DEMO_SETTINGS, demo_lines
from depngram_torch.text.diagnostics import warn_about_tokenization, warn_about_unknown_words
from depngram_torch.text.files import source_name
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.reader import read_sentences
from depngram_torch.text.selection import hold_out, within_lengths, within_limit
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.settings import DataSettings
from depngram_torch.text.vocabulary import Vocabulary

Texts = Iterable[str | Sequence[str] | Sentence]

SPLITS = ("train", "dev", "test")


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
