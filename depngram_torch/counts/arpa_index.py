"""From the N-gram lists of an ARPA file to the count table."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import number_keys, take
from depngram_torch.counts.table import CountTable
from depngram_torch.errors import UserError
from depngram_torch.text.vocabulary import BOS, Vocabulary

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
