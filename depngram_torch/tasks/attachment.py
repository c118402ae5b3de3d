"""Attachment accuracy against a treebank, as JSON."""

import json
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from depngram_torch.corpus.chunks import chunks
from depngram_torch.corpus.unchecked import without_placeholder_heads
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.protocol.trees import Decode, Parsing
from depngram_torch.settings import at_least
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.text.preprocessing import without_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    decode: Decode | None = None  # the model's own if left out
    drop_punctuation: bool = False
    max_length: int | None = None

    def __post_init__(self) -> None:
        at_least("max_length", self.max_length, 1)


def run(options: Options, request: Request) -> int:
    report = attachment(request.model, request.sentences(), request.source, **asdict(options))
    with results(request.output) as out:
        print(json.dumps(report), file=out)
    return 1 if report["skipped"] or request.bad_records else 0


BASELINES = ("head_is_next_word", "head_is_previous_word")
MEASURES = ("directed", "undirected")
NEEDS_HEADS = "task=attachment needs CoNLL-U with a HEAD column."


def attachment(
    model: TrainedModel[Any],
    sentences: Iterable[Sentence],
    source: str = "the text",
    decode: Decode | None = None,
    drop_punctuation: bool = False,
    max_length: int | None = None,
) -> dict[str, Any]:
    """Accuracy as a fraction of words. Each word of an `unparsed` sentence counts as wrong;
    `skipped` says how many of those were past the length limit of the model.

    `labelled` needs the right head and the right label, less any subtype, and `features` all of a
    word's. These, the tags and `lemmas` are given if the model predicts them. Only words with a
    gold value count in a measure.

    Punctuation is dropped before `max_length` applies, and before the model parses unless it
    `keeps_punctuation`. Such a model parses the whole sentence, and is scored on the rest.
    """
    model = require(model, Parsing)
    long_lines = LongLines(model, source)
    right: Counter[tuple[str, str]] = Counter()
    annotated: Counter[str] = Counter()  # the words that each measure is a share of
    predicted: set[str] = set()
    tag_column = model.preprocessing.tag_column
    counts = {"sentences": 0, "words": 0, "unparsed": 0}
    for whole in chunks(_selected(sentences, source, drop_punctuation, max_length)):
        chunk = list(map(without_punctuation, whole)) if drop_punctuation else whole
        parsed = whole if model.keeps_punctuation else chunk
        trees = long_lines.scored(parsed, partial(model.parse, decode=decode))
        lengths = np.array([len(sentence) for sentence in chunk])
        starts = np.repeat(lengths.cumsum() - lengths, lengths)
        places = np.arange(len(starts)) - starts + 1
        gold = _flat(sentence.given_heads for sentence in chunk)
        given = gold != NO_HEAD
        scored = list(map(_scored_words, trees, parsed, chunk))
        guesses = {
            "model": _flat(tree.heads for tree in scored),
            BASELINES[0]: (places + 1) % np.repeat(lengths + 1, lengths),
            BASELINES[1]: places - 1,
        }
        for name, heads in guesses.items():
            same = given & (heads == gold)
            reverse = given & (heads > 0) & (gold[starts + heads.clip(min=1) - 1] == places)
            right[name, "directed"] += int(same.sum())
            right[name, "undirected"] += int((same | reverse).sum())
        for measure, field, eligible in (
            ("labelled", "labels", given & (guesses["model"] == gold)),
            (tag_column, "tags", True),
            ("lemmas", "lemmas", True),
            ("features", "features", True),
        ):
            if any(getattr(tree, field) for tree in trees):
                predicted.add(measure)
            wanted, found = _column(chunk, field), _column(scored, field)
            known = (wanted != "_") & (given | (field != "labels"))
            if field == "features":  # where the treebank has any, `_` says that a word has none
                known = np.full(len(wanted), True)
                annotated["with features"] += int((wanted != "_").sum())
            annotated[measure] += int(known.sum())
            right["model", measure] += int((known & eligible & (wanted == found)).sum())
        annotated["left out"] += int((~given).sum())
        counts["sentences"] += len(chunk)
        counts["words"] += int(given.sum())
        counts["unparsed"] += sum(not tree.heads for tree in trees)
    counts["skipped"] = long_lines.close()
    if annotated["left out"] and not counts["words"]:
        raise UserError(f"{source} has no gold tree; {NEEDS_HEADS}")
    if annotated["left out"]:
        logger.info(
            f"{source}: {annotated['left out']:,} words have no gold head, and are left out."
        )
    if not counts["words"]:
        raise UserError(f"{source} has no sentence to score; check input and max_length.")

    def accuracy(name: str) -> dict[str, float]:
        return {measure: right[name, measure] / counts["words"] for measure in MEASURES}

    baselines = {name: accuracy(name) for name in BASELINES}
    more: dict[str, float] = {
        measure: right["model", measure] / annotated[measure]
        for measure in ("labelled", tag_column, "lemmas", "features")
        if measure in predicted and annotated["with features" if measure == "features" else measure]
    }
    return {**accuracy("model"), **more, "baselines": baselines, **counts}


def _selected(
    sentences: Iterable[Sentence], source: str, drop_punctuation: bool, max_length: int | None
) -> Iterator[Sentence]:
    read = chain.from_iterable(map(without_placeholder_heads, chunks(filter(None, sentences))))
    for sentence in read:
        sentence.check_heads()
        if not (sentence.block or sentence.heads or sentence.partial_heads):
            raise UserError(
                f"{source}, line {sentence.line}: the sentence has no gold tree; {NEEDS_HEADS}"
            )
        kept = without_punctuation(sentence) if drop_punctuation else sentence
        if 0 < len(kept) <= (max_length or len(kept)):
            yield sentence


def _scored_words(tree: Tree, parsed: Sentence, scored: Sentence) -> Tree:
    """The tree over the words that are scored, numbered among those; -1 for any other head."""
    if not tree.heads:
        return replace(tree, words=scored.words, heads=[-1] * len(scored))
    if len(parsed) == len(scored):
        return tree
    places = {word: place for place, word in enumerate(parsed.kept or range(1, len(parsed) + 1), 1)}
    numbers = {places[word]: number for number, word in enumerate(scored.kept or [], 1)}
    heads = [tree.heads[place - 1] for place in numbers]
    columns: dict[str, Any] = {
        name: getattr(tree, name) for name in ("tags", "labels", "lemmas", "features")
    }
    columns = {name: own and [own[place - 1] for place in numbers] for name, own in columns.items()}
    return replace(
        tree,
        words=scored.words,
        heads=[head and numbers.get(head, -1) for head in heads],
        **columns,
    )


def _column(sentences: Sequence[Sentence | Tree], field: str) -> np.ndarray:
    """[words]: a field's values, and "_" for none; labels without subtypes, features in order."""
    values = chain.from_iterable(getattr(s, field) or "_" * len(s.words) for s in sentences)
    if field == "labels":
        return np.array([label.partition(":")[0] for label in values], object)
    if field == "features":
        return np.array(["|".join(sorted(cell.split("|"))) for cell in values], object)
    return np.array(list(values), object)


def _flat(rows: Iterable[list[int]]) -> np.ndarray:
    return np.fromiter(chain.from_iterable(rows), np.int64)
