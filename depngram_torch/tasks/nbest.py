"""N-best lists, and their JSON Lines form."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.runtime.atomic import encoded
from depngram_torch.text.files import read_lines, source_name

EXAMPLE = '{"id": "a", "ref": "...", "hyps": [{"text": "...", "score": -4.1}]}'
LARGEST_SCORE = 1e100  # keeps sums and products of scores finite


@dataclass(frozen=True, slots=True)
class Hypothesis:
    text: str
    score: float  # the list's own, in natural log: higher is better
    tokens: str | None = None  # what a language model reads in place of `text`


@dataclass(frozen=True, slots=True)
class NBest:
    id: Any  # any JSON value
    hypotheses: list[Hypothesis]
    reference: str | None = None

    def to_json(self) -> str:
        hypotheses = [
            {"text": h.text, "score": h.score} | ({} if h.tokens is None else {"tokens": h.tokens})
            for h in self.hypotheses
        ]
        reference = {} if self.reference is None else {"ref": self.reference}
        return json_line({"id": self.id, **reference, "hyps": hypotheses})


def json_line(value: Any) -> str:
    """Readable JSON, in which half a surrogate pair stays the escape that it was read from."""
    return encoded(json.dumps(value, ensure_ascii=False)).decode()


def read_json_lines(path: str, encoding: str | None = None) -> list[NBest]:
    """One list a line. A list without an `id` is named by its place, from 1."""
    name = source_name(path)
    lists: list[NBest] = []
    for number, value in _values(read_lines(path, encoding), name):
        try:
            lists.append(_nbest(value, len(lists) + 1))
        except UserError as fault:
            raise UserError(f"{name}, line {number}: {fault}.\nA line is like {EXAMPLE}") from None
    if not lists:
        raise UserError(f"{name} has no N-best list. A line is like {EXAMPLE}")
    return lists


def parse_score(value: Any) -> float | None:
    """A number, perhaps written as text. None unless it is finite."""
    try:
        score = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return score if abs(score) < LARGEST_SCORE else None


def _values(lines: Iterable[str], name: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            yield number, json.loads(line, strict=False)
        except (ValueError, RecursionError) as error:
            where = f" at column {error.colno}" if isinstance(error, json.JSONDecodeError) else ""
            raise UserError(
                f"{name}, line {number}: not valid JSON{where}. Write one list a line, like "
                f"{EXAMPLE}\nFor Kaldi's text and score files, name the folder that holds them."
            ) from None


def _nbest(value: Any, place: int) -> NBest:
    if not isinstance(value, dict) or not isinstance(value.get("hyps"), list):
        raise UserError('there is no list under "hyps"')
    if not isinstance(value.get("ref"), str | None):
        raise UserError('"ref" is not a string')
    hypotheses = [_hypothesis(item, number) for number, item in enumerate(value["hyps"], 1)]
    # A recogniser that found nothing has said nothing, and its deletions count.
    return NBest(value.get("id", place), hypotheses or [Hypothesis("", 0.0)], value.get("ref"))


def _hypothesis(item: Any, number: int) -> Hypothesis:
    if not isinstance(item, dict) or not isinstance(item.get("text"), str):
        raise UserError(f'hypothesis {number} has no string under "text"')
    if (score := parse_score(item.get("score"))) is None:
        raise UserError(f'hypothesis {number} has no finite number under "score"')
    if not isinstance(item.get("tokens"), str | None):
        raise UserError(f'"tokens" of hypothesis {number} is not one string')
    return Hypothesis(item["text"], score, item.get("tokens"))
