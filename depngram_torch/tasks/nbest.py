"""N-best lists, as JSON Lines or as a folder of Kaldi tables of keys and values."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from depngram_torch.errors import UserError
from depngram_torch.runtime.atomic import encoded
from depngram_torch.text.files import read_lines, source_name
from depngram_torch.text.tokenizers import split_words

EXAMPLE = '{"id": "a", "ref": "...", "hyps": [{"text": "...", "score": -4.1}]}'
LARGEST_SCORE = 1e100  # keeps sums and products of scores finite
HYPOTHESIS_KEY = re.compile(r"(.+)-[0-9]+")  # the utterance and a rank, as `lattice-to-nbest` has
SUFFIXES = ("", ".txt", ".gz", ".bz2", ".xz", ".txt.gz")

Table = dict[str, tuple[int, str]]  # each key's line number and value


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


def is_folder(path: str) -> bool:
    return path != "-" and Path(path).expanduser().is_dir()


def read_lists(path: str, acoustic_scale: float = 1.0, encoding: str | None = None) -> list[NBest]:
    if is_folder(path):
        return read_kaldi(Path(path).expanduser(), acoustic_scale, encoding)
    return read_json_lines(path, encoding)


def write_choices(lists: Sequence[NBest], chosen: list[int], as_table: bool, out: TextIO) -> None:
    """The chosen hypothesis of each list, as a Kaldi table or as JSON Lines."""
    for nbest, index in zip(lists, chosen, strict=True):
        text = nbest.hypotheses[index].text
        if as_table:
            print(f"{nbest.id} {text}".rstrip(" "), file=out)
        else:
            print(json_line({"id": nbest.id, "text": text, "index": index}), file=out)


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


def read_kaldi(
    folder: Path, acoustic_scale: float = 1.0, encoding: str | None = None
) -> list[NBest]:
    """A hypothesis's own score is `score` - `lm_cost` - scale * `ac_cost`, of those that exist."""
    factors = {"score": 1.0, "lm_cost": -1.0, "ac_cost": -acoustic_scale}
    files = {name: file for name in ("text", "ref", *factors) if (file := _find(folder, name))}
    if "text" not in files or not files.keys() & factors:
        raise UserError(
            f"{folder} is a folder without Kaldi's N-best files; "
            "it needs `text`, and `score` or else `ac_cost` and `lm_cost`."
        )
    texts = _table(files["text"], encoding)
    if not texts:
        raise UserError(f"{files['text']} is empty; write one hypothesis a line, as `utt-1 words`.")
    scores = dict.fromkeys(texts, 0.0)
    for name in filter(files.__contains__, factors):
        table = _table(files[name], encoding)
        _require(texts, files["text"], table, files[name])
        _require(table, files[name], texts, files["text"])
        for key, (number, value) in table.items():
            if (score := parse_score(value)) is None:
                raise UserError(
                    f"{files[name]}, line {number}: {value[:40]!r} is not a finite number; "
                    "write a key and one number, as `utt-1 -4.06`."
                )
            scores[key] += factors[name] * score
    lists: dict[str, list[Hypothesis]] = {}
    for key, (number, text) in texts.items():
        if not (match := HYPOTHESIS_KEY.fullmatch(key)):
            raise UserError(
                f"{files['text']}, line {number}: the key {key[:40]!r} has no rank; "
                "number each utterance's hypotheses, as `utt-1`, `utt-2`."
            )
        lists.setdefault(match[1], []).append(Hypothesis(text, scores[key]))
    if "ref" not in files:
        return [NBest(utterance, hypotheses) for utterance, hypotheses in lists.items()]
    references = _table(files["ref"], encoding)
    _require(lists, files["text"], references, files["ref"])
    return [NBest(key, hypotheses, references[key][1]) for key, hypotheses in lists.items()]


def _find(folder: Path, name: str) -> Path | None:
    return next((file for end in SUFFIXES if (file := folder / (name + end)).exists()), None)


def _table(file: Path, encoding: str | None) -> Table:
    table: Table = {}
    for number, line in enumerate(read_lines(file, encoding), 1):
        if fields := split_words(line):
            if fields[0] in table:
                raise UserError(
                    f"{file}, line {number}: the key {fields[0][:40]!r} is on line "
                    f"{table[fields[0]][0]} too; give each line a key of its own."
                )
            table[fields[0]] = number, " ".join(fields[1:])
    return table


def _require(keys: Iterable[str], source: Path, table: Table, file: Path) -> None:
    for key in keys:
        if key not in table:
            raise UserError(f"{file} has no line for {key[:60]!r}, which {source} has; add one.")
