"""The predictors of reading times that go beside surprisal. None of them looks ahead."""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, Literal

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import EOS, UNK
from depngram_torch.protocol.abilities import missing_ability
from depngram_torch.protocol.measures import STACK_MEASURES, MeasuringStack
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.text.sentence import Sentence

Measure = Literal["entropy", "rank", "frequency", "storage", "integration", "reanalysis"]

UNSEEN_COUNT = 0.5  # for the frequency of a word that training never saw, such as `<unk>`

# How a measure of several tokens, such as those of "dog's", is made from theirs.
COMBINED: dict[str, Callable[[Sequence[float]], float]] = {
    "entropy": lambda tokens: tokens[0],
    "rank": lambda tokens: tokens[0],
    "frequency": sum,
    "storage": lambda tokens: tokens[-1],
    "integration": sum,
    "reanalysis": sum,
}


def check_measures(models: Sequence[WordByWord[Any]], names: Sequence[str]) -> None:
    """One of the models must have each measure. The others then get nan for it."""
    if set(names) & set(STACK_MEASURES) and not any(isinstance(m, MeasuringStack) for m in models):
        raise missing_ability(models[0], MeasuringStack)


@torch.no_grad()
def measure_tokens(
    model: WordByWord[Any], sentences: Sequence[Sentence], names: Sequence[str]
) -> list[Tensor]:
    """For each sentence, [its words and `</s>`, names]; nan if the model does not take it."""
    if not names:
        return [torch.empty(len(sentence) + 1, 0) for sentence in sentences]
    taken = list(filter(model.takes, sentences))
    measured = iter(_measure(model, taken, names) if taken else ())
    return [
        next(measured) if model.takes(s) else torch.full((len(s) + 1, len(names)), math.nan)
        for s in sentences
    ]


def _measure(
    model: WordByWord[Any], sentences: list[Sentence], names: Sequence[str]
) -> Sequence[Tensor]:
    ids = [[*map(model.token_id, sentence.tokens), EOS] for sentence in sentences]
    columns: dict[str, Tensor] = {}
    if {"entropy", "rank"} & set(names):
        columns["entropy"], columns["rank"] = _entropy_and_rank(model, ids).T
    if "frequency" in names:
        words = torch.tensor(list(chain.from_iterable(ids))).clamp(min=UNK)
        columns["frequency"] = -_unigrams(model)[words].log2()
    if not isinstance(model, MeasuringStack):
        columns |= dict.fromkeys(STACK_MEASURES, torch.full((sum(map(len, ids)),), math.nan))
    elif set(STACK_MEASURES) & set(names):
        columns |= dict(zip(STACK_MEASURES, model._stack_measures(sentences).T, strict=True))
    return torch.stack([columns[name] for name in names], 1).split(list(map(len, ids)))


def _unigrams(model: WordByWord[Any]) -> Tensor:
    """[vocabulary]: each word's share of the training text, or its probability with no context."""
    if model.vocabulary.counts is None:
        return model.word_scorer.next_probs([model.start(bos=False)])[0].cpu().double()
    counts = torch.tensor(model.vocabulary.counts, dtype=torch.float64)
    return counts.clamp(min=UNSEEN_COUNT) / (counts.sum() - counts[EOS])


def _entropy_and_rank(model: WordByWord[Any], sentences: list[list[int]]) -> Tensor:
    """[tokens, 2]. Sentences of about one length go forward side by side."""
    scorer, lengths = model.word_scorer, torch.tensor(list(map(len, sentences)))
    found = torch.empty(int(lengths.sum()), 2, dtype=torch.float64)
    starts = lengths.cumsum(0) - lengths
    for rows in lengths.argsort(descending=True, stable=True).split(model._rows_at_once()):
        states = [scorer.start(True)] * len(rows)
        for position in range(int(lengths[rows[0]])):
            rows = rows[lengths[rows] > position]
            states = states[: len(rows)]
            words = [sentences[row][position] for row in rows.tolist()]
            probs = scorer.next_probs(states)
            own = probs.gather(1, torch.tensor(words, device=probs.device).clamp(min=UNK)[:, None])
            entropy = torch.special.entr(probs).sum(1) / math.log(2)
            values = torch.stack([entropy.double(), (probs > own).sum(1).double() + 1], 1)
            found[starts[rows] + position] = values.cpu()
            states = [state for _, _, state in scorer.steps(states, words)]
    return found
