"""N-best lists, as JSON, as Moses writes them, or as Kaldi's or ESPnet's folders of tables."""

import json
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from depngram_torch.errors import UserError
from depngram_torch.io.atomic import encoded
from depngram_torch.io.files import COMPRESSED, read_lines, source_name
from depngram_torch.text.tokenizers import split_words

logger = logging.getLogger(__name__)

EXAMPLE = '{"id": "a", "ref": "...", "hyps": [{"text": "...", "score": -4.1}]}'
FOLDERS = "For Kaldi's or ESPnet's files, name the folder that holds them."
PHRASE_SPAN = re.compile(r"\|[0-9]+-[0-9]+\|")  # what Moses's -report-segmentation adds
LARGEST_SCORE = 1e100  # keeps sums and products of scores finite
HYPOTHESIS_KEY = re.compile(r"(.+)-[0-9]+")  # the utterance and a rank, as `lattice-to-nbest` has
RANK_FOLDER = re.compile(r"([0-9]+)best_recog")
JOB_FOLDERS = ("", "output.*/", "logdir/output.*/")  # where ESPnet's recipes put those
TENSOR = re.compile(r"tensor\(\[?([^],)]*)\]?(?:,.*)?\)")  # a score, as PyTorch prints it
NOT_SPACE = re.compile(r"\S")
SUFFIXES = ("", ".txt", *COMPRESSED, ".txt.gz")
FOLDER_FILES = ("text", "ref", "score", "lm_cost", "ac_cost")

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
    if not is_folder(path):
        return _read_file(path, encoding)
    folder = Path(path).expanduser()
    if espnet := _espnet_ranks(folder):
        return _read_espnet(folder, espnet, encoding)
    return read_kaldi(folder, acoustic_scale, encoding)


def files_in(folder: Path) -> list[Path]:
    """The files that `read_lists` may read in a folder."""
    found = (_find(f, name) for f in [folder, *_espnet_ranks(folder)] for name in FOLDER_FILES)
    return list(filter(None, found))


def _espnet_ranks(folder: Path) -> list[Path]:
    ranks = (rank for jobs in JOB_FOLDERS for rank in sorted(folder.glob(f"{jobs}*best_recog")))
    return [rank for rank in ranks if RANK_FOLDER.fullmatch(rank.name)]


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


def _read_file(path: str, encoding: str | None) -> list[NBest]:
    """JSON or Moses's format, as the first line shows."""
    name, lines = source_name(path), read_lines(path, encoding)
    for blank, line in enumerate(lines):
        if first := line.strip():
            whole = chain([""] * blank, [line], lines)
            if first[0] in "[{":
                return _read_json(whole, name)
            if "|||" in first:
                return _read_moses(whole, name)
            raise UserError(
                f"{name}, line {blank + 1}: not valid JSON, nor Moses's `0 ||| text ||| features "
                f"||| score`. Write one list a line, like {EXAMPLE}\n{FOLDERS}"
            )
    raise UserError(f"{name} has no N-best list. A line is like {EXAMPLE}")


def _read_moses(lines: Iterator[str], name: str) -> list[NBest]:
    """A hypothesis a line: `id ||| text ||| features ||| score`, and perhaps alignments."""
    lists: dict[str, list[Hypothesis]] = {}
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        fields = [field.strip() for field in line.split("|||")]
        # Moses puts any alignment after the score, and Marian before the features.
        scores = (score for score in map(parse_score, fields[3:]) if score is not None)
        if (score := next(scores, None)) is None:
            raise UserError(
                f"{name}, line {number}: its fourth field is no finite score; Moses's format is "
                "`0 ||| text ||| features ||| score`."
            )
        words = [word for word in split_words(fields[1]) if not PHRASE_SPAN.fullmatch(word)]
        lists.setdefault(fields[0], []).append(Hypothesis(" ".join(words), score))
    return [NBest(int(key) if key.isdecimal() else key, found) for key, found in lists.items()]


def _read_json(lines: Iterator[str], name: str) -> list[NBest]:
    """One list a line, or a JSON array of lists. One without an `id` is named by its place."""
    lists: list[NBest] = []
    for number, value in _values(lines, name):
        several = isinstance(value, list) and value and not _is_hypothesis(value[0])
        for item in value if several else [value]:
            try:
                lists.append(_nbest(item, len(lists) + 1))
            except UserError as fault:
                place = f"{name}, line {number}" + (f", list {len(lists) + 1}" if several else "")
                raise UserError(f"{place}: {fault}.\nA list is like {EXAMPLE}") from None
    return lists


def parse_score(value: Any) -> float | None:
    """A number, perhaps written as text. None unless it is finite."""
    try:
        score = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return score if abs(score) < LARGEST_SCORE else None


def _values(lines: Iterator[str], name: str) -> Iterator[tuple[int, Any]]:
    """Each JSON value with its first line. Once one spans lines, the rest is parsed as a whole."""
    decoder = json.JSONDecoder(strict=False)
    for number, line in enumerate(lines, 1):
        text = line
        if line.rstrip().endswith(("[", "{", ",")) or line.count("[") > line.count("]"):
            text = "\n".join(chain([line], lines))
        start = end = 0
        while (end := _after_space(text, end)) < len(text):
            number, start = number + text.count("\n", start, end), end
            try:
                value, end = decoder.raw_decode(text, start)
            except (ValueError, RecursionError) as error:
                where = ""
                if isinstance(error, json.JSONDecodeError):
                    number += text.count("\n", start, error.pos)
                    where = f" at column {error.colno}"
                raise UserError(
                    f"{name}, line {number}: not valid JSON{where}. Write one list a line, like "
                    f"{EXAMPLE}\n{FOLDERS}"
                ) from None
            yield number, value


def _after_space(text: str, start: int) -> int:
    found = NOT_SPACE.search(text, start)
    return found.start() if found else len(text)


def _is_hypothesis(value: Any) -> bool:
    return isinstance(value, dict) and "text" in value and "hyps" not in value


def _nbest(value: Any, place: int) -> NBest:
    if isinstance(value, list) and value:  # the hypotheses alone
        value = {"hyps": value}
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
            "it needs `text`, and `score` or else `ac_cost` and `lm_cost`; or ESPnet's "
            "`1best_recog`, `2best_recog` and so on."
        )
    texts = _table(files["text"], encoding)
    if not texts:
        raise UserError(f"{files['text']} is empty; write one hypothesis a line, as `utt-1 words`.")
    scores = dict.fromkeys(texts, 0.0)
    for name in filter(files.__contains__, factors):
        for key, score in _scores(files[name], texts, files["text"], encoding).items():
            scores[key] += factors[name] * score
    lists: dict[str, list[Hypothesis]] = {}
    for key, (number, text) in texts.items():
        if not (match := HYPOTHESIS_KEY.fullmatch(key)):
            raise UserError(
                f"{files['text']}, line {number}: the key {key[:40]!r} has no rank; "
                "number each utterance's hypotheses, as `utt-1`, `utt-2`."
            )
        lists.setdefault(match[1], []).append(Hypothesis(text, scores[key]))
    return _with_references(lists, files["text"], files.get("ref"), encoding)


def _read_espnet(folder: Path, ranks: list[Path], encoding: str | None) -> list[NBest]:
    """Each of `ranks` is a folder such as `2best_recog`, with every utterance's second best."""
    lists: dict[str, list[Hypothesis]] = {}
    for rank in sorted(ranks, key=lambda rank: int(rank.name.removesuffix("best_recog"))):
        text, score = _find(rank, "text"), _find(rank, "score")
        if not text or not score:
            raise UserError(f"{rank} needs both `text` and `score`; copy the folder again.")
        texts = _table(text, encoding)
        scores = _scores(score, texts, text, encoding)
        for key, (_, words) in texts.items():
            lists.setdefault(key, []).append(Hypothesis(words, scores[key]))
    if not lists:
        raise UserError(
            f"{ranks[0] / 'text'} is empty; write one hypothesis a line, as `utt words`."
        )
    return _with_references(lists, ranks[0] / "text", _find(folder, "ref"), encoding)


def _scores(file: Path, texts: Table, text_file: Path, encoding: str | None) -> dict[str, float]:
    """Read a table of scores, which must have one for each key of `texts`."""
    table = _table(file, encoding)
    _require(texts, text_file, table, file)
    _require(table, file, texts, text_file)
    scores = {}
    for key, (number, value) in table.items():
        tensor = TENSOR.fullmatch(value)
        if (score := parse_score(tensor[1] if tensor else value)) is None:
            raise UserError(
                f"{file}, line {number}: {value[:40]!r} is not a finite number; "
                "write a key and one number, as `utt-1 -4.06`."
            )
        scores[key] = score
    return scores


def _with_references(
    lists: dict[str, list[Hypothesis]], source: Path, file: Path | None, encoding: str | None
) -> list[NBest]:
    """A reference with no hypothesis gets an empty one, so that its words count as deleted."""
    if file is None:
        return [NBest(utterance, hypotheses) for utterance, hypotheses in lists.items()]
    references = _table(file, encoding)
    _require(lists, source, references, file)
    if missing := [key for key in references if key not in lists]:
        logger.warning(
            f"{file}: {len(missing):,} of the references, first {missing[0][:60]!r}, have no "
            "hypothesis, so all their words count as errors; remove those lines to leave them out."
        )
    lists = lists | {key: [Hypothesis("", 0.0)] for key in missing}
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
