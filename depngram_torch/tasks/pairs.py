"""How often the good sentence of a minimal pair is the likelier, as JSON."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from depngram_torch.corpus.chunks import chunks
from depngram_torch.corpus.diagnostics import watch
from depngram_torch.corpus.documents import (
    Document,
    holds_stimuli,
    sentences_of,
    without_line_breaks,
)
from depngram_torch.corpus.groups import SEPARATE_ROWS
from depngram_torch.errors import UserError
from depngram_torch.io.records import MISSING, Record, Records
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.scoring.document_scores import document_scores
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

# Scores within this share of each other are a tie: sums in another order round otherwise.
ROUNDING = 1e-12
BATCH_ROUNDING = 1e-5  # for the same ids, which a network in float32 scores in another batch


@dataclass(frozen=True)
class Options:
    good: str = "sentence_good"
    bad: str = "sentence_bad"
    by: str | None = None  # a field whose values each get figures of their own


@dataclass
class Pair:
    good: Document
    bad: Document
    group: str

    @property
    def sentences(self) -> list[Sentence]:
        return self.good.sentences + self.bad.sentences

    def __len__(self) -> int:
        return len(self.good) + len(self.bad)


@dataclass
class Tally:
    pairs: int = 0
    right: int = 0
    ties: int = 0
    with_unknown: int = 0

    def add(self, right: bool, tie: bool, unknown: bool) -> None:
        self.pairs += 1
        self.right += right and not tie
        self.ties += tie
        self.with_unknown += unknown

    def report(self) -> dict[str, Any]:
        accuracy = (self.right + self.ties / 2) / self.pairs
        counts = {"ties": self.ties, "with_unknown": self.with_unknown}
        return {"pairs": self.pairs, "accuracy": accuracy, **counts}


def run(options: Options, request: Request) -> int:
    if request.field is not None:
        raise UserError("task=pairs takes its two fields as good= and bad=; leave field= out.")
    if options.good == options.bad:
        raise UserError(f"good and bad are both {options.good}; name two fields.")
    records = request.records([options.good, options.bad, *filter(None, [options.by])])
    model, source = request.model, request.source
    # A pair's two sides must not be split in different places.
    preprocessing = replace(model.preprocessing, split_sentences=bool(request.split_sentences))
    pairs = _pairs(records, options, preprocessing)
    watched = watch(pairs, model.vocabulary, preprocessing, source, model.ignores_case)
    long_lines, skipped = LongLines(model, source), 0
    total, groups = Tally(), defaultdict[str, Tally](Tally)
    for chunk in chunks(watched):
        for pair, outcome in zip(chunk, _outcomes(chunk, long_lines), strict=True):
            if outcome is None:
                skipped += 1
            else:
                total.add(*outcome)
                groups[pair.group].add(*outcome)
    long_lines.close()
    if not total.pairs:
        raise UserError(f"{source} has no pair that the model can score.")
    report = total.report()
    if skipped := skipped + records.faults:
        report["skipped"] = skipped
    if options.by:
        report["groups"] = {name: tally.report() for name, tally in groups.items()}
    with results(request.output) as out:
        print(json.dumps(report), file=out)
    return 1 if skipped else 0


def _pairs(records: Records, options: Options, preprocessing: Preprocessing) -> Iterator[Pair]:
    join_lines = holds_stimuli(records, SEPARATE_ROWS, preprocessing)
    for record in records:
        sides, faults = [], records.faults
        for field in (options.good, options.bad):
            text = records.text(record, field)
            text = without_line_breaks(text) if join_lines else text
            sentences = sentences_of(text, record.line, preprocessing)
            if not any(sentences):
                if records.faults == faults:
                    records.fault(record.line, f"{field} has no words")
                break
            sides.append(Document([record], sentences))
        else:
            yield Pair(
                sides[0], sides[1], _group(records, record, options.by) if options.by else ""
            )


def _group(records: Records, record: Record, field: str) -> str:
    value = records.value(record, field)
    if isinstance(value, bool) or value is None or value is MISSING:
        return json.dumps(None if value is MISSING else value)
    return records.label(record, field)


def _outcomes(pairs: list[Pair], long_lines: LongLines) -> Iterator[tuple[bool, bool, bool] | None]:
    """Whether each is right, is a tie, and has an unknown word; None if it is too long."""
    model = long_lines.model
    sides = [side for pair in pairs for side in (pair.good, pair.bad)]
    sentences = [sentence for pair in pairs for sentence in pair.sentences]
    scores = long_lines.scored(sentences, lambda _: document_scores(model, sides))
    for pair, first, second in zip(pairs, scores[::2], scores[1::2], strict=True):
        (good, _, good_oov, _), (bad, _, bad_oov, _) = first, second
        if good is None or bad is None:
            yield None
            continue
        same = _ids(model, pair.good) == _ids(model, pair.bad)
        tie = math.isclose(good, bad, rel_tol=BATCH_ROUNDING if same else ROUNDING)
        yield good > bad, tie, bool(good_oov or bad_oov)


def _ids(model: TrainedModel[Any], document: Document) -> list[list[int]]:
    return [list(map(model.token_id, sentence.tokens)) for sentence in document.sentences]
