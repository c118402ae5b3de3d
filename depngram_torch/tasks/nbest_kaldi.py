"""N-best lists as a folder of Kaldi tables, in which each line is a key and its value."""

import re
from collections.abc import Iterable
from pathlib import Path

from depngram_torch.errors import UserError
from depngram_torch.tasks.nbest import Hypothesis, NBest, parse_score
from depngram_torch.text.files import read_lines
from depngram_torch.text.tokenizers import split_words

HYPOTHESIS_KEY = re.compile(r"(.+)-[0-9]+")  # the utterance and a rank, as `lattice-to-nbest` has
SUFFIXES = ("", ".txt", ".gz", ".bz2", ".xz", ".txt.gz")

Table = dict[str, tuple[int, str]]  # each key's line number and value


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
