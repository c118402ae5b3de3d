"""Documents: the sentences of one record, or of neighbouring records that form one text."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import regex

from depngram_torch.io.records import Record, Records
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.prose import numbered_sentences
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import ASCII_SPACE, CJK

REMEMBERED_GROUPS = 100_000
UNSPACED = regex.compile(rf"[{CJK}\p{{Thai}}\p{{Lao}}\p{{Khmer}}\p{{Myanmar}}\p{{Tibetan}}]{{2}}")


@dataclass(slots=True)
class Parts:
    """Which record each stretch of a sentence's text came from."""

    starts: list[int]  # in the sentence's text; the first is 0
    records: list[int]  # indices into the document's

    def record_at(self, position: int) -> int:
        return self.records[bisect_right(self.starts, position) - 1]


@dataclass(slots=True)
class Document:
    records: list[Record]  # none for a sentence of plain text
    sentences: list[Sentence]  # a record with no words has one, which is blank
    parts: list[Parts] | None = None  # for each sentence, if there are several records

    def __len__(self) -> int:
        """Its size, by which chunks are measured: the words, and more for a record of much else."""
        typed = sum(len(record.json or "") for record in self.records)
        return max(sum(map(len, self.sentences)), typed // 20)


def read_documents(
    records: Records, field: str, preprocessing: Preprocessing, group: Sequence[str] | None = None
) -> Iterator[Document]:
    """A document for each record, or for each run of records that agree in the `group` fields."""
    if group is None:
        for record in records:
            sentences = sentences_of(records.text(record, field), record.line, preprocessing)
            yield Document([record], sentences)
        return
    for run, texts in _runs(records, field, group):
        sentences = sentences_of(_join_texts(texts, preprocessing), run[0].line, preprocessing)
        parts = list(_parts(sentences, texts))
        for sentence, own in zip(sentences, parts, strict=True):
            sentence.line = run[own.records[0]].line
        yield Document(run, sentences, parts)


def sentence_texts(text: str, preprocessing: Preprocessing) -> list[str]:
    """The lines of a record's text that are not blank, or with `split_sentences` its sentences."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return [line for _, line in numbered_sentences(lines, preprocessing) if line.strip(ASCII_SPACE)]


def sentences_of(text: str, line: int, preprocessing: Preprocessing) -> list[Sentence]:
    texts = sentence_texts(text, preprocessing) or [""]
    return [preprocessing.sentence(sentence, line) for sentence in texts]


def _runs(
    records: Records, field: str, group: Sequence[str]
) -> Iterator[tuple[list[Record], list[str]]]:
    """Neighbours that agree in `group`, and their texts. It warns once if a text is cut short."""

    def key(record: Record) -> tuple[str, ...]:
        return tuple(records.label(record, name) for name in group)

    seen: set[tuple[str, ...]] = set()
    for values, members in groupby(records, key):
        run, texts = [], []
        for record in members:
            run.append(record)
            texts.append(records.text(record, field).strip())
        if values in seen or (seen and "" in values):
            fault = (
                "this group came earlier too, and only neighbouring rows are joined; sort the rows"
                if values in seen
                else f"{group[values.index('')]} is empty, which starts a new text; if the cell "
                "was merged with the one above, fill it in"
            )
            records.warn_once("group", run[0].line, fault)
        if len(seen) < REMEMBERED_GROUPS:
            seen.add(values)
        yield run, texts


def _join_texts(texts: list[str], preprocessing: Preprocessing) -> str:
    """With spaces between, unless the script has none and the model would read them as tokens."""
    filled = list(filter(None, texts))
    if not preprocessing.has_subwords:
        return " ".join(filled)
    seams = ("" if UNSPACED.match(a[-1] + b[0]) else " " for a, b in pairwise(filled))
    return "".join(text + seam for text, seam in zip(filled, [*seams, ""], strict=False))


def _parts(sentences: list[Sentence], texts: list[str]) -> Iterator[Parts]:
    """The sentences have the characters of `texts` in order, less hyphens at a margin."""
    typed = ((c, index) for index, text in enumerate(texts) for c in text if not c.isspace())
    record = 0
    for sentence in sentences:
        starts: list[int] = []
        records: list[int] = []
        for position, character in enumerate(sentence.text or ""):
            if not character.isspace():
                record = next(index for c, index in typed if c == character)
                if not records or record != records[-1]:
                    starts.append(position)
                    records.append(record)
        yield Parts([0, *starts[1:]], records or [record])
