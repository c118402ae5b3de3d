"""The sentences that a run trains, tunes and tests on, and the `data.*` keys that choose them."""

import gc
import json
import logging
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Literal

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.corpus.demo import DEMO_SETTINGS, demo_lines
from depngram_torch.corpus.diagnostics import (
    warn_about_prose,
    warn_about_tokenization,
    warn_about_unknown_words,
)
from depngram_torch.corpus.holdout import split_text
from depngram_torch.corpus.reader import read_packed, read_word_list, record_texts
from depngram_torch.corpus.tokenizer_training import with_learned_tokenizer
from depngram_torch.corpus.treebank import Treebank, read_treebanks, treebank_name
from depngram_torch.corpus.vocabulary import SPECIALS, Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.io.atomic import short_checksum
from depngram_torch.io.files import check_encoding, check_readable, is_regular_file, source_name
from depngram_torch.io.formats import Format, Layout, require_plain_text
from depngram_torch.io.record_files import FileRecords
from depngram_torch.io.records import GivenRecords, Records
from depngram_torch.runtime.ranks import ALONE, Ranks
from depngram_torch.settings import at_least
from depngram_torch.text.old_revisions import preprocessing_class
from depngram_torch.text.pieces import read_pieces
from depngram_torch.text.preprocessing import Column, Preprocessing, TagColumn, check_sentences
from depngram_torch.text.prose import numbered_sentences
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import Tokenizer, moses_has_rules

logger = logging.getLogger(__name__)

Texts = Iterable[str | Sequence[str] | Sentence]
Reader = Callable[[Preprocessing], PackedSentences]  # of one split

# What stands in for a missing `data.train`: the demo corpus, the given trees' words, or nothing.
DefaultText = Literal["demo", "trees", "none"]

SPLITS = ("train", "dev", "test")
PLAIN = Layout(format="text")
WORTH_FREEZING = 100_000  # new objects


@dataclass(frozen=True)
class DataSettings:
    """The `data.*` keys. Where None stands for a default, the demo may have another."""

    train: str | tuple[str, ...] | None = None  # None: the demo
    dev: str | None = None
    test: str | None = None
    trees: str | tuple[str, ...] | None = None  # CoNLL-U, for the models that learn from trees
    holdout: float | None = None  # None: 1/200, and more of a small corpus
    tune_on_repeats: bool = False  # true keeps a dev set that is mostly training text
    field: str | None = None  # the column or key that has the text, in files of records
    input_format: Format | None = None  # None: the content tells
    encoding: str | None = None
    tokenizer: Tokenizer | None = None  # None: whitespace
    pieces: str | None = None  # a SentencePiece model's file
    spaces: bool = False
    language: str = "en"
    split_sentences: bool = False
    column: Column = "form"
    tag_column: TagColumn = "upos"
    lowercase: bool | None = None  # None: false
    drop_punctuation: bool = False
    numbers: bool = False
    vocabulary: str | None = None  # a file of words; None: those of `train`
    min_count: int = 1
    max_vocabulary: int | None = None
    min_length: int | None = None
    max_length: int | None = None
    revision: int = Preprocessing.revision  # no key: a resumed run has the one that it began with

    def __post_init__(self) -> None:
        if self.holdout is not None and not 0 <= self.holdout < 0.5:
            raise UserError(f"data.holdout={self.holdout} must be a share from 0 to under 0.5.")
        at_least("data.min_count", self.min_count, 1)
        at_least("data.max_vocabulary", self.max_vocabulary, 1)
        at_least("data.min_length", self.min_length, 0)
        at_least("data.max_length", self.max_length, self.min_length or 1)
        if self.encoding:
            check_encoding(self.encoding)

    @property
    def preprocessing(self) -> Preprocessing:
        """For the user's own text. The demo's is on the `Dataset` that `load_dataset` gives."""
        values = {key.name: getattr(self, key.name, None) for key in fields(Preprocessing)}
        kind = preprocessing_class(self.revision)
        values["language"] = kind.language_code(self.language)
        if self.pieces is not None:
            values["pieces"] = read_pieces(self.pieces)
        values["tokenizer"] = self.tokenizer or self._implied_tokenizer
        return kind(**{key: value for key, value in values.items() if value is not None})

    @property
    def layout(self) -> Layout:
        return Layout(self.field, self.input_format, "data.")

    @property
    def vocabulary_limits(self) -> str:
        """The keys that make words of the training text unknown, as they are typed."""
        keys = ("min_count", "max_vocabulary", "vocabulary")
        changed = (key for key in keys if getattr(self, key) != getattr(DataSettings, key))
        return " and ".join(f"data.{key}={getattr(self, key)}" for key in changed)

    @property
    def _implied_tokenizer(self) -> Tokenizer | None:
        return "sentencepiece" if self.pieces is not None else "char" if self.spaces else None


@dataclass
class Dataset:
    """No sentence here is blank or too long. `dev` and `test` may be empty."""

    train: PackedSentences
    dev: list[Sentence]
    test: list[Sentence]
    vocabulary: Vocabulary
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    skipped: dict[str, int] = field(default_factory=dict)  # sentences left out, by reason
    encoding: str | None = None  # `data.encoding`, for any other file that a model reads
    held_out: dict[str, int] = field(default_factory=dict)  # sentences taken from `train`, by set
    # Those of `data.trees`. For most models, their words are also the last sentences of `train`.
    trees: list[Sentence] = field(default_factory=list)
    # A dev set that is all training text. It is scored at the end, but `dev` is empty.
    repeated_dev: list[Sentence] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not isinstance(self.train, PackedSentences):
            self.train = PackedSentences.from_sentences(self.train)

    def checksums(self) -> dict[str, str]:
        """For each split, of all that a model can learn from. A resumed run must find the same."""
        dev, test = map(PackedSentences.from_sentences, (self.dev or self.repeated_dev, self.test))
        sums = {"train": self.train.checksum(), "dev": dev.checksum(), "test": test.checksum()}
        if self.trees:  # first, since a change to them changes `train` too
            cells = json.dumps([(tree.lemmas, tree.xpos, tree.features) for tree in self.trees])
            own = PackedSentences.from_sentences(self.trees).checksum()
            return {"trees": own, "trees.columns": short_checksum(cells)} | sums
        return sums


def load_dataset(
    settings: DataSettings,
    length_limit: int | None = None,
    default_text: DefaultText = "demo",
    preprocessing: Preprocessing | None = None,
    ranks: Ranks = ALONE,
    trees_join_text: bool = True,
) -> Dataset:
    """Read the files that `settings` names, with `preprocessing` or else with its own.

    The `ranks` divide the tokenising of the training files, and each gets the whole result.
    """
    paths = {split: _files(getattr(settings, split)) for split in (*SPLITS, "trees")}
    if sum(files.count("-") for files in paths.values()) > 1:
        raise UserError(
            "Only one of data.train, data.dev, data.test and data.trees can be standard input."
        )
    for split, files in paths.items():
        if "" in files or getattr(settings, split) == ():  # most often an unset shell variable
            raise UserError(f"data.{split} is empty; give it a path, or leave it out.")
        for path in files[1:]:  # before the earlier files take their time
            check_readable(path)
    trees = paths.pop("trees")
    names = {split: _name(files) for split, files in paths.items() if files}
    readers: dict[str, Reader] = {}
    is_demo = settings.train is None and default_text == "demo"
    if is_demo:
        settings = _with_demo_defaults(settings)
    preprocessing = preprocessing or settings.preprocessing
    if is_demo:
        names["train"] = "the demo corpus"
        readers["train"] = partial(_pack, list(demo_lines()), names["train"], PLAIN)
    several = sum(map(len, paths.values())) > 1  # then data.field may be meant for some of them
    for split, files in paths.items():
        if files:
            readers[split] = partial(
                read_packed,
                files,
                encoding=settings.encoding,
                layout=settings.layout,
                or_plain=several,
                ranks=ranks if split == "train" else ALONE,
            )
    if preprocessing.is_unlearned and not all(map(is_regular_file, paths["train"])):
        check_readable(paths["train"][0])
        raise UserError("data.tokenizer=learned reads data.train twice; give a file, not a pipe.")
    return _assemble(readers, names, settings, preprocessing, length_limit, trees, trees_join_text)


def _files(given: str | Sequence[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str | os.PathLike) else list(given)


def _name(files: list[str]) -> str:
    more = f" and {len(files) - 1} more" if files[1:] else ""
    return f"{source_name(files[0])}{more}"


def build_dataset(
    train: Texts | None,
    dev: Texts | None,
    test: Texts | None,
    settings: DataSettings,
    length_limit: int | None = None,
    treebank: Treebank | None = None,
    preprocessing: Preprocessing | None = None,
    trees_join_text: bool = True,
) -> Dataset:
    """The same from strings, word lists or ready `Sentence`s. The paths in `settings` go unused."""
    given = zip(SPLITS, (train, dev, test), strict=True)
    texts = {split: text for split, text in given if text is not None}
    for text in texts.values():
        check_sentences(text)
    names = {split: f"the {split} set" for split in texts}
    preprocessing = preprocessing or settings.preprocessing
    readers = {s: partial(_pack, list(texts[s]), names[s], settings.layout) for s in texts}
    treebanks = [] if treebank is None else [treebank]
    return _assemble(
        readers, names, settings, preprocessing, length_limit, treebanks, trees_join_text
    )


def _pack(texts: Texts, name: str, layout: Layout, preprocessing: Preprocessing) -> PackedSentences:
    given: list[Any] = list(texts)
    if layout.text_field is not None and given:
        fields = [layout.text_field]
        records: Records
        if isinstance(given[0], str):
            rows = (line.rstrip("\r\n") for line in given)
            records = FileRecords(rows, name, fields, layout.format, layout.section)
        else:
            records = GivenRecords(given, fields, name)
        texts_of = record_texts(records, layout.text_field, preprocessing)
        return PackedSentences.from_text(texts_of, preprocessing)
    if all(isinstance(text, str) for text in given):
        if preprocessing.split_sentences:  # a string may be a line, a paragraph or a whole book
            given = [line for text in given for line in text.splitlines() or [""]]
        lines = (
            given
            if layout.format == "text"
            else require_plain_text(iter(given), name, layout.section)
        )
        return PackedSentences.from_text(numbered_sentences(lines, preprocessing), preprocessing)
    if not any(isinstance(text, Sentence) for text in given):
        return PackedSentences.from_text(enumerate(given, 1), preprocessing)
    return PackedSentences.from_sentences(
        text if isinstance(text, Sentence) else preprocessing.sentence(text, line)
        for line, text in enumerate(given, 1)
    )


def _with_demo_defaults(settings: DataSettings) -> DataSettings:
    unset = {key: value for key, value in DEMO_SETTINGS.items() if getattr(settings, key) is None}
    if settings._implied_tokenizer:
        unset.pop("tokenizer", None)
    # The demo's bound gives way where it would contradict the user's.
    if (settings.max_length or math.inf) < DEMO_SETTINGS["min_length"]:
        unset.pop("min_length", None)
    if (settings.min_length or 0) > DEMO_SETTINGS["max_length"]:
        unset.pop("max_length", None)
    return replace(settings, **unset)


def _assemble(
    readers: Mapping[str, Reader],
    names: dict[str, str],
    settings: DataSettings,
    preprocessing: Preprocessing,
    length_limit: int | None,
    treebanks: Sequence[Treebank],
    trees_join_text: bool,
) -> Dataset:
    skipped: Counter[str] = Counter()
    parts = {}
    language = preprocessing.language
    if preprocessing.tokenizer == "moses" and not moses_has_rules(language):
        logger.warning(
            f"Moses has no rules for data.language={language}; it goes by English abbreviations, "
            "and splits at every apostrophe."
        )
    listed = None
    if settings.vocabulary is not None:
        listed = read_word_list(settings.vocabulary, preprocessing, settings.encoding)
    trees: list[Sentence] = []
    given = read_treebanks(treebanks, preprocessing, settings.encoding)
    for name, own in zip(map(treebank_name, treebanks), given, strict=True):
        packed = PackedSentences.from_sentences(own)
        trees += _within_limit(packed, length_limit, name, skipped, required=True)
    if preprocessing.is_unlearned:
        preprocessing = with_learned_tokenizer(preprocessing, trees, readers.get("train"))
    # Training text last, so that a fault in a small file shows at once.
    for split in filter(readers.__contains__, reversed(SPLITS)):
        with _collector_paused():
            parts[split] = readers[split](preprocessing)
        if parts[split] or split == "train":  # from Python, an empty list asks for no such set
            warn_about_tokenization(parts[split], preprocessing, names[split])
            with_marks, _ = parts[split].typed or (parts[split], None)
            warn_about_prose(with_marks, preprocessing, names[split], "data.")
            parts[split] = _within_lengths(parts[split], settings, names[split], skipped)
    if "train" not in parts:
        parts = dict.fromkeys(SPLITS, PackedSentences.from_sentences([])) | parts
        names["train"] = " and ".join(map(treebank_name, treebanks)) or "no text"
    # The split comes before the model's limit, so that it is the same for every model.
    joining = trees if trees_join_text else []
    splits = split_text(parts, joining, settings.holdout, settings.tune_on_repeats)
    if settings.holdout != 0:
        _report_held_out(splits.held_out, len(parts["train"]), names["train"])
    parts, repeated_dev = splits.sets, []
    if parts["dev"]:
        skipped["dev_repeats"] = len(splits.repeated)
    else:
        repeated_dev = [s for s in splits.repeated if len(s) <= (length_limit or math.inf)]
    names = {split: name for split, name in names.items() if split not in splits.held_out}
    for split in SPLITS:
        names.setdefault(split, f"the {split} set held out of {names['train']}")
        parts[split] = _within_limit(
            parts[split], length_limit, names[split], skipped, required=split == "train"
        )
    if joining:
        parts["train"] = parts["train"].followed_by(joining)
    vocabulary, seen = Vocabulary([]), parts["train"].token_counts()
    if parts["train"]:
        vocabulary = _vocabulary(seen, listed, settings, names["train"])
    # Two held-out sets would warn alike, and only a word list can leave `train` unknown by mistake.
    for split in SPLITS:
        if parts["train"] and {"train": listed, "dev": True, "test": "test" in readers}[split]:
            warn_about_unknown_words(
                parts[split], vocabulary, names[split], seen, settings.vocabulary_limits
            )
    return Dataset(
        parts["train"],
        list(parts["dev"]),
        list(parts["test"]),
        vocabulary,
        preprocessing,
        dict(+skipped),
        settings.encoding,
        {split: size for split, size in splits.held_out.items() if size},
        trees,
        repeated_dev,
    )


def _vocabulary(
    seen: Counter[str], listed: list[str] | None, settings: DataSettings, name: str
) -> Vocabulary:
    """Of a word list, every word, unless `min_count` or `max_vocabulary` narrows it."""
    counts = seen if listed is None else {word: seen[word] for word in listed}
    fewest = settings.min_count if settings.min_count > 1 else 0
    vocabulary = Vocabulary.ranked(counts, fewest, settings.max_vocabulary)
    if any(word in vocabulary for word in seen):
        return vocabulary
    if any(counts[word] for word in counts.keys() - SPECIALS):
        fault = f"occurs data.min_count={settings.min_count} times; lower that, or give more text"
    elif listed is None:
        fault = "is other than <unk>, <s> and </s>; give text with words in it"
    else:
        fault = f"is in {settings.vocabulary}; list one word a line, or leave data.vocabulary out"
    raise UserError(f"No word of {name} {fault}.")


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Sentences hold no cycles, and the collector would walk them all again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # Freezing moves them to the oldest generation without a walk. The count takes one.
        if gc.get_count()[0] > WORTH_FREEZING and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()


def _report_held_out(sizes: dict[str, int], sentences: int, name: str) -> None:
    if total := sum(sizes.values()):
        logger.info(
            f"Held out {total:,} sentences of {name} as {' and '.join(sizes)}: the model does not "
            f"learn from them. To train on all of it, give other text as "
            f"{' and '.join(f'data.{split}=FILE' for split in sizes)}, or data.holdout=0."
        )
    elif sizes:
        logger.warning(
            f"Too few sentences ({sentences}) to hold any out; "
            f"give {' and '.join(f'data.{split}' for split in sizes)}."
        )


def _within_lengths(
    sentences: PackedSentences, settings: DataSettings, name: str, skipped: Counter[str]
) -> PackedSentences:
    """Apply `data.min_length` and `data.max_length`. Blank lines go too, uncounted."""
    lengths = sentences.lengths
    blank = lengths == 0
    if blank.all():
        raise UserError(f"There are no words in {name}; give text with one sentence a line.")
    too_short = ~blank & (lengths < (settings.min_length or 0))
    too_long = lengths > (settings.max_length or math.inf)
    wanted = ~(blank | too_short | too_long)
    if not wanted.any():
        raise UserError(
            f"The sentences of {name} have {lengths[~blank].min()} to {lengths.max()} words, "
            "and none is within data.min_length and data.max_length; widen those."
        )
    skipped["only_punctuation"] += sentences.only_punctuation
    skipped["min_length"] += int(too_short.sum())
    skipped["max_length"] += int(too_long.sum())
    return sentences.where(wanted)


def _within_limit(
    sentences: PackedSentences, limit: int | None, name: str, skipped: Counter[str], required: bool
) -> PackedSentences:
    """Apply the model's limit, with a warning; with an error if a `required` set is lost whole."""
    lengths = sentences.lengths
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
    return sentences.where(~past)
