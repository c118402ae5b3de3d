"""Read ARPA files, the text form of a back-off model, as KenLM and SRILM write them."""

import logging
import math
import re
import unicodedata
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import number_keys, take
from depngram_torch.counts.table import CountTable
from depngram_torch.errors import UserError
from depngram_torch.text.files import read_lines
from depngram_torch.text.vocabulary import BOS, EOS, SPECIALS, UNK, Vocabulary

LN10 = math.log(10)
MISSING_UNK = -100.0  # KenLM's log10 p(<unk>) for a file that has none


@dataclass
class Section:
    """The N-grams of one order."""

    ngrams: Tensor  # [N-grams, order]: word ids in reading order
    log_probs: Tensor
    log_backoffs: Tensor


def index_sections(
    sections: list[Section], vocabulary: Vocabulary, path: str | Path
) -> BackoffModel:
    """Number the N-grams' histories, and the N-grams that have a weight, as contexts.

    Every suffix of either becomes a context too, so that a pruned file leaves no gaps.
    """
    table = CountTable.empty(len(vocabulary), torch.device("cpu"))
    table.events[0] = torch.arange(len(vocabulary))
    words = sections[0].ngrams[:, 0].long()
    _refuse_repeats(sections[0], words, vocabulary, path)
    unigrams = torch.full((len(vocabulary),), MISSING_UNK * LN10)
    unigrams[words] = sections[0].log_probs
    unigrams[BOS] = -math.inf
    model = BackoffModel(table, [unigrams], [torch.zeros(1)])

    # Two groups of word rows for each length 1, 2, ...: the weighted N-grams, then the histories.
    groups: list[Tensor] = []
    for lower, upper in pairwise(sections):
        groups += [lower.ngrams[lower.log_backoffs != 0], upper.ngrams[:, :-1]]
    contexts = [torch.zeros(len(group), dtype=torch.long) for group in groups]
    for depth, section in enumerate(sections[1:], 1):
        extended = [table.key(c, rows[:, -depth]) for c, rows in zip(contexts, groups, strict=True)]
        keys, places = number_keys(torch.cat(extended))
        weighted, histories, *contexts = places.split([len(group) for group in groups])
        groups = groups[2:]
        table.contexts.append(keys)
        weights = sections[depth - 1].log_backoffs
        model.log_backoffs.append(
            torch.zeros(len(keys)).scatter_(0, weighted, weights[weights != 0])
        )
        keys, events = number_keys(table.key(histories, section.ngrams[:, -1]))
        _refuse_repeats(section, events, vocabulary, path)
        table.events.append(keys)
        model.event_log_probs.append(torch.empty(len(keys)).scatter_(0, events, section.log_probs))
    return model


def _refuse_repeats(
    section: Section, events: Tensor, vocabulary: Vocabulary, path: str | Path
) -> None:
    repeated = section.ngrams[take(torch.bincount(events), events) > 1]
    if len(repeated):
        ngram = " ".join(vocabulary.words[word] for word in repeated[0].tolist())
        raise UserError(f"{path} lists {ngram!r:.80} more than once; keep one of those lines.")


_COUNT = re.compile(rb"ngram(\d{1,4})=(\d{1,18})")


def read_arpa(
    path: str | Path, device: torch.device, encoding: str | None = None
) -> tuple[BackoffModel, Vocabulary]:
    """The model in a file, which may be pruned or compressed, and its words."""
    reader = _Reader(path, encoding)
    sections = list(reader.sections())
    seen = set(sections[0].ngrams[sections[0].ngrams <= EOS].tolist())
    if not {BOS, EOS} <= seen:
        raise UserError(f"{path} lacks the 1-gram <s> or </s>; build it with sentence markers.")
    if UNK not in seen:
        logging.getLogger(__name__).warning(
            "%s has no <unk>; each unknown word gets log10 p = %g, as in KenLM.", path, MISSING_UNK
        )
    vocabulary = _vocabulary([word.decode() for word in reader.words])
    tensors = index_sections(sections, vocabulary, path).tensors()
    return BackoffModel.from_tensors({k: v.to(device) for k, v in tensors.items()}), vocabulary


class _Reader:
    """Lines are split as bytes, since only ASCII white space separates ARPA fields."""

    def __init__(self, path: str | Path, encoding: str | None) -> None:
        self.path = path
        self.lines = enumerate(read_lines(path, encoding), 1)
        self.number = 0
        self.fields: list[bytes] = []  # the line at hand; empty at the end of the file
        self.words = [word.encode() for word in SPECIALS]
        self.ids = {word: index for index, word in enumerate(self.words)}

    def sections(self) -> Iterator[Section]:
        sizes = self._header()
        for order, size in enumerate(sizes, 1):
            self._expect(f"\\{order}-grams:")
            section = self._section(order)
            if order == 1 and b"<UNK>" in self.ids and UNK not in section.ngrams:
                self._rename_unknown(section)
            if len(section.ngrams) != size:
                raise self._error(f"found {len(section.ngrams)} {order}-grams, not {size}")
            yield section
        self._expect("\\end\\")

    def _header(self) -> list[int]:
        while self._advance() != [b"\\data\\"]:  # anything before it is a comment
            if not self.fields:
                raise UserError(f"{self.path} has no \\data\\ line; give an ARPA file or a run.")
        sizes: list[int] = []
        while (match := _COUNT.fullmatch(b"".join(self._advance()))) or not sizes:
            if not match or int(match[1]) != len(sizes) + 1:
                raise self._error(f"expected 'ngram {len(sizes) + 1}=COUNT'")
            sizes.append(int(match[2]))
        return sizes

    def _section(self, order: int) -> Section:
        ids, probs, backoffs = array("i"), array("d"), array("d")
        word_id = self._new_word if order == 1 else self.ids.__getitem__
        while (fields := self._advance()) and not fields[0].startswith(b"\\"):
            try:
                prob = float(fields[0])
                (backoff,) = map(float, fields[order + 1 :]) if len(fields) != order + 1 else (0.0,)
                ids.extend(map(word_id, fields[1 : order + 1]))
            except ValueError:
                shape = f"a log probability, {order} word(s) and perhaps a back-off weight"
                raise self._error(f"expected {shape}") from None
            except KeyError as error:
                raise self._error(f"{error.args[0].decode()!r:.40} is not a 1-gram") from None
            if not (prob <= 0 and backoff < 1e30):  # NaN fails too
                raise self._error("a log probability is above 0, or a weight is not a number")
            probs.append(prob)
            backoffs.append(backoff)
        return Section(
            torch.from_numpy(np.array(ids)).view(len(probs), order),
            torch.from_numpy(np.array(probs)).mul_(LN10).float(),
            torch.from_numpy(np.array(backoffs)).mul_(LN10).float(),
        )

    def _new_word(self, word: bytes) -> int:
        if word not in self.ids:
            self.ids[word] = len(self.words)
            self.words.append(word)
        return self.ids[word]

    def _rename_unknown(self, unigrams: Section) -> None:
        """Some toolkits spell it `<UNK>`. Beside `<unk>`, that is an ordinary word."""
        old = self.ids[b"<UNK>"]
        del self.words[old]
        self.ids = {word: index for index, word in enumerate(self.words)} | {b"<UNK>": UNK}
        unigrams.ngrams[unigrams.ngrams == old] = UNK
        unigrams.ngrams[unigrams.ngrams > old] -= 1

    def _advance(self) -> list[bytes]:
        """Move to the next line that is not blank."""
        self.fields = []
        for number, line in self.lines:
            self.number, self.fields = number, line.encode().split()
            if self.fields:
                break
        return self.fields

    def _expect(self, marker: str) -> None:
        if self.fields != [marker.encode()]:
            raise self._error(f"expected {marker}")

    def _error(self, cause: str) -> UserError:
        remedy = "Mend it" if self.fields else "The file is cut short: copy it again"
        return UserError(
            f"{self.path}, line {self.number}: {cause}. {remedy}, or rebuild the ARPA file."
        )


def _vocabulary(words: list[str]) -> Vocabulary:
    """Text is normalised to NFC, so the words must be, unless the file has both spellings."""
    taken = set(words)
    for index, word in enumerate(words):
        composed = unicodedata.normalize("NFC", word)
        if composed not in taken:
            taken.add(composed)
            words[index] = composed
    return Vocabulary(words)
