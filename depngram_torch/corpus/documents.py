"""Documents: the sentences of one record, or of a group of records that form one text."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import regex

from depngram_torch.corpus.groups import SEPARATE_ROWS, Grouping, read_groups
from depngram_torch.io.records import Record, Records
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.prose import numbered_sentences
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import ASCII_SPACE, UNSPACED_SCRIPTS

UNSPACED = regex.compile(rf"[{UNSPACED_SCRIPTS}]{{2}}")
LINE_BREAK = regex.compile(r"\r\n?|\n")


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
    overlaps_next: bool = False  # whether a later document has a record above one so far

    def __len__(self) -> int:
        """Its size, by which chunks are measured: the words, and more for a record of much else."""
        typed = sum(len(record.json or "") for record in self.records)
        return max(sum(map(len, self.sentences)), typed // 20)


def read_documents(
    records: Records,
    field: str,
    preprocessing: Preprocessing,
    grouping: Grouping = SEPARATE_ROWS,
    join_lines: bool = False,
) -> Iterator[Document]:
    """A document for each record, or each group. With `join_lines`, a line break is a space."""
    for group in read_groups(records, field, grouping, preprocessing.split_sentences):
        run, texts = group.records, group.texts
        texts = list(map(without_line_breaks, texts)) if join_lines else texts
        if grouping.columns is None:
            yield Document(run, sentences_of(texts[0], run[0].line, preprocessing))
            continue
        sentences = sentences_of(_join_texts(texts, preprocessing), run[0].line, preprocessing)
        parts = list(_parts(sentences, texts))
        for sentence, own in zip(sentences, parts, strict=True):
            sentence.line = run[own.records[0]].line
        yield Document(run, sentences, parts, group.overlaps_next)


def holds_stimuli(records: Records, grouping: Grouping, preprocessing: Preprocessing) -> bool:
    """Whether the texts are cells or regions, in which a line break ends no sentence."""
    in_cells = records.columns is not None or grouping.columns is not None
    return in_cells and not preprocessing.split_sentences


def without_line_breaks(text: str) -> str:
    return LINE_BREAK.sub(" ", text)


def sentence_texts(text: str, preprocessing: Preprocessing) -> list[str]:
    """The lines of a record's text that are not blank, or with `split_sentences` its sentences."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return [line for _, line in numbered_sentences(lines, preprocessing) if line.strip(ASCII_SPACE)]


def sentences_of(text: str, line: int, preprocessing: Preprocessing) -> list[Sentence]:
    texts = sentence_texts(text, preprocessing) or [""]
    return [preprocessing.sentence(sentence, line) for sentence in texts]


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
