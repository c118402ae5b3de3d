"""Kana lines in, kanji text out; with references, the character error rates as JSON.

The trigram's best paths through a lattice of words are rescored by the headword model.
"""

import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, cast

import torch

from depngram_torch.corpus.reader import read_sentences, sentences_in
from depngram_torch.errors import UserError
from depngram_torch.io.files import read_lines
from depngram_torch.models.headword.lattice import MAX_UNITS, best_paths
from depngram_torch.models.headword.lexicon import kana_of, units
from depngram_torch.models.headword.model import Converting, HeadwordModel
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.rescoring.error_rates import ErrorCounts, count_errors
from depngram_torch.rescoring.nbest import Hypothesis, NBest
from depngram_torch.settings import within
from depngram_torch.tasks.output_formats import JSON, check_ending
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import live_chunks
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

MAX_PATHS = 10_000
PATHS_AT_ONCE = 20_000
TIE = 1e-9  # scores this close differ only by rounding, and the trigram's order decides


@dataclass(frozen=True)
class Options:
    references: str | None = None
    nbest: int = 100
    lists: str | None = None

    def __post_init__(self) -> None:
        within("nbest", self.nbest, 1, MAX_PATHS)


class Line(NamedTuple):
    number: int
    kana: str
    reference: str | None = None

    @classmethod
    def of(cls, sentence: Sentence, source: str = "the input") -> "Line":
        """A line of plain text is kana. A CoNLL-U sentence is its own reference."""
        if not sentence.block:
            return cls(sentence.line, spelt(sentence))
        if not sentence.readings:
            raise UserError(
                f"{source}, line {sentence.line}: this sentence has no Reading=; "
                "add its readings, or give lines of kana."
            )
        return cls(sentence.line, kana_of(sentence), spelt(sentence))


def run(options: Options, request: Request) -> int:
    """Standard output gets the first of: whatever is sent to "-", the report, the text."""
    if request.input is None:
        raise UserError("This task needs kana; add input=FILE, or input=- for standard input.")
    check_ending("lists", options.lists, JSON, "task=convert")
    model = converter(request.model)
    chunks = _lines(request.input, options.references, request)
    first = next(chunks, [])
    reporting = bool(first) and first[0].reference is not None
    output = request.output or (None if reporting or options.lists == "-" else "-")
    errors, too_long = ErrorCounts("char"), 0
    with ExitStack() as stack:
        text, lists = (p and stack.enter_context(results(p)) for p in (output, options.lists))
        for lines in chain([first], chunks):
            for conversion in convert(model, lines, options.nbest):
                conversion.add_to(errors)
                too_long += conversion.too_long
                if text:
                    print(conversion.text, file=text, flush=output == "-")
                if lists:
                    print(conversion.nbest.to_json(), file=lists, flush=options.lists == "-")
    if reporting and "-" not in (output, options.lists):
        print(json.dumps({**errors.report(), **model.weights._asdict(), "too_long": too_long}))
    return 1 if too_long else 0


def _lines(path: str, references: str | None, request: Request) -> Iterator[list[Line]]:
    """The input is read as it was typed, whatever the model's preprocessing."""
    typed = read_lines(path, request.encoding)
    sentences = sentences_in(typed, path, Preprocessing(), request.layout)
    if references is None:
        for chunk in live_chunks(sentences):
            yield [Line.of(sentence, request.source) for sentence in chunk]
        return
    lines = [Line.of(sentence, request.source) for sentence in sentences]
    truths = list(map(spelt, read_sentences(references, Preprocessing(), request.encoding)))
    if any(truths[len(lines) :]) or any(line.kana for line in lines[len(truths) :]):
        raise UserError(
            f"{request.source} has {len(lines):,} lines but {references} has {len(truths):,}; "
            "give one reference for each line."
        )
    truths += [""] * (len(lines) - len(truths))
    yield [line._replace(reference=truth) for line, truth in zip(lines, truths, strict=False)]


@dataclass(frozen=True)
class Conversion:
    nbest: NBest  # in the trigram's order, with the trigram's scores
    chosen: int
    too_long: bool  # to be rescored, or even to be converted

    @property
    def text(self) -> str:
        return self.nbest.hypotheses[self.chosen].text

    def add_to(self, errors: ErrorCounts) -> None:
        if (reference := self.nbest.reference) is not None:
            texts = [hypothesis.text for hypothesis in self.nbest.hypotheses]
            errors.add(reference, count_errors(reference, texts, errors.unit), 0, self.chosen)


def spelt(sentence: Sentence) -> str:
    """Plain text keeps its spaces; the words of CoNLL-U are run together."""
    return ("" if sentence.block else " ").join(sentence.words)


def converter(model: TrainedModel[Any]) -> HeadwordModel:
    """`model`, if it can convert."""
    model = cast(HeadwordModel, require(model, Converting))
    if not len(model.lexicon):
        raise UserError(
            "This model has no readings to convert with; "
            "train it on CoNLL-U that has Reading= in its last column."
        )
    return model


def convert(model: HeadwordModel, lines: Sequence[Line], count: int = 100) -> Iterator[Conversion]:
    """One conversion a line, chosen from its `count` best paths."""
    size = max(1, PATHS_AT_ONCE // count)
    for start in range(0, len(lines), size):
        yield from _convert(model, lines[start : start + size], count)


def _convert(model: HeadwordModel, lines: Sequence[Line], count: int) -> Iterator[Conversion]:
    typed = [units(line.kana) for line in lines]
    fitting = [pieces if len(pieces) <= MAX_UNITS else [] for pieces in typed]
    paths = best_paths(fitting, model.lexicon, model.scorer.trigram, count)
    too_long = torch.zeros(len(lines), dtype=torch.bool)
    too_long[paths.lines[paths.corpus.lengths > (model.length_limit or torch.inf)]] = True
    rows = (~too_long[paths.lines]).nonzero().flatten()
    scores = paths.scores.clone()
    scores[rows] = model.corpus_scores(paths.corpus.select(rows)).cpu() + paths.reading_scores[rows]
    hypotheses = map(_hypothesis, paths.spellings, paths.scores.tolist())
    by_line = scores.split(torch.bincount(paths.lines).tolist())
    for line, pieces, rescored, long in zip(lines, typed, by_line, too_long.tolist(), strict=True):
        found = [next(hypotheses) for _ in range(len(rescored))]
        if len(pieces) > MAX_UNITS:
            found, long = [Hypothesis(line.kana, 0.0)], True
            logger.warning(
                f"Line {line.number} has over {MAX_UNITS:,} characters, so it is left as it is; "
                "split it into sentences."
            )
        elif long:
            logger.warning(
                f"Line {line.number} can be read as over {model.length_limit} words, so it keeps "
                "the trigram's choice; split it, or raise length_limit."
            )
        chosen = int((rescored >= rescored.max() - TIE).nonzero()[0])
        yield Conversion(NBest(line.number, found, line.reference), chosen, long)


def _hypothesis(spellings: list[str], score: float) -> Hypothesis:
    tokens = (spelling.lstrip(" ").replace(" ", "\xa0") for spelling in spellings)
    return Hypothesis("".join(spellings), score, " ".join(tokens))
