"""Choosing from N-best lists by their own scores, language models and a word bonus."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.models.base import LanguageModel
from depngram_torch.tasks.error_rates import Tally, Unit, count_errors, split_units
from depngram_torch.tasks.line_search import fewest_errors
from depngram_torch.tasks.nbest import Hypothesis, NBest
from depngram_torch.tasks.streaming import chunks
from depngram_torch.text.diagnostics import watch
from depngram_torch.text.tokenizers import Tokenizer, split_words

logger = logging.getLogger(__name__)


class Judge(NamedTuple):
    """A model, and any tokenizer that is to replace its own."""

    model: LanguageModel[Any]
    tokenizer: Tokenizer | None = None


class Weights(NamedTuple):
    lm_weights: tuple[float, ...]
    word_bonus: float = 0.0


@dataclass(frozen=True)
class ScoredLists:
    """Lists padded to [lists, hypotheses], with all that a choice depends on."""

    lists: Sequence[NBest]
    name: str
    unit: Unit
    own: Tensor  # -inf for padding
    log_probs: Tensor  # [lists, hypotheses, models]; 0 for padding
    lengths: Tensor
    errors: Tensor  # 0 without a reference

    @property
    def too_long(self) -> Tensor:
        """[lists]: whether a hypothesis is past a model's length limit."""
        return self.log_probs.isnan().flatten(1).any(1)

    def choose(self, weights: Weights) -> Tensor:
        """[lists]: the best hypothesis, and the earliest of equals."""
        lm_weights = torch.tensor(weights.lm_weights, dtype=torch.float64)
        own, log_probs = self._candidates(lm_weights != 0)
        return (own + log_probs @ lm_weights + weights.word_bonus * self.lengths).argmax(1)

    def tune(self, word_bonus: float | None = None, seed: int = 0) -> Weights:
        """The weights that make the fewest errors here. A given `word_bonus` stays as it is."""
        if all(nbest.reference is None for nbest in self.lists):
            raise UserError(
                f"{self.name} has no references to tune on; add them, or set lm_weight."
            )
        models = self.log_probs.shape[2]
        own, features = self._candidates(torch.ones(models, dtype=torch.bool))
        if word_bonus is None:
            features = torch.cat([features, self.lengths[:, :, None]], 2)
        own = own + (word_bonus or 0.0) * self.lengths
        found = fewest_errors(own, features, self.errors, seed).tolist()
        return Weights(tuple(found[:models]), found[models] if word_bonus is None else word_bonus)

    def report(self, weights: Weights) -> dict[str, Any]:
        chosen, first = self.choose(weights), self.own.argmax(1)
        tally = Tally(self.unit)
        rows = self.lists, self.errors.tolist(), first.tolist(), chosen.tolist()
        for nbest, errors, baseline, choice in zip(*rows, strict=True):
            if nbest.reference is not None:
                tally.add(nbest.reference, errors[: len(nbest.hypotheses)], baseline, choice)
        lm_weights = list(weights.lm_weights)
        return {
            **tally.report(),
            "lm_weight": lm_weights if len(lm_weights) > 1 else lm_weights[0],
            "word_bonus": weights.word_bonus,
            "lists": len(self.lists),
            "hypotheses": int(self.own.isfinite().sum()),
            "changed": int((chosen != first).sum()),
            "too_long": int(self.too_long.sum()),
        }

    def _candidates(self, used: Tensor) -> tuple[Tensor, Tensor]:
        """`own` with -inf for what may not be chosen, and `log_probs` made finite.

        A hypothesis that a model in use cannot produce is barred, unless that model can produce
        none in the list. No model can judge an empty hypothesis, so a list that puts one first
        keeps it, as does a list with one past a length limit.
        """
        real = self.own.isfinite()
        impossible = self.log_probs.isneginf() & used
        impossible &= (real[:, :, None] & ~impossible).any(1, keepdim=True)
        allowed = real & ~impossible.any(2)
        first = torch.zeros_like(real).scatter_(1, self.own.argmax(1, keepdim=True), True)
        kept = self.too_long | (self.lengths[first] == 0) | ~allowed.any(1)
        allowed = first.where(kept[:, None], allowed)
        return self.own.where(allowed, -torch.inf), self.log_probs.nan_to_num(0, 0, 0)


def score_lists(
    lists: Sequence[NBest], judges: Sequence[Judge], unit: Unit = "word", name: str = "the lists"
) -> ScoredLists:
    """Score the hypotheses of all the lists together."""
    sizes = torch.tensor([len(nbest.hypotheses) for nbest in lists])
    real = torch.arange(int(sizes.max())) < sizes[:, None]

    def padded(values: Tensor | list[float] | list[int], fill: float = 0) -> Tensor:
        table = torch.full(real.shape, fill, dtype=torch.float64)
        return table.masked_scatter_(real, torch.as_tensor(values, dtype=torch.float64))

    hypotheses = [hypothesis for nbest in lists for hypothesis in nbest.hypotheses]
    scored = ScoredLists(
        lists,
        name,
        unit,
        padded([hypothesis.score for hypothesis in hypotheses], -torch.inf),
        torch.stack([padded(_log_probs(judge, hypotheses, name)) for judge in judges], 2),
        padded([_length(hypothesis, unit) for hypothesis in hypotheses]),
        padded([count for nbest in lists for count in _errors(nbest, unit)]).long(),
    )
    if too_long := scored.too_long.nonzero().flatten().tolist():
        logger.warning(
            f"{name}: {len(too_long):,} of the lists, first {lists[too_long[0]].id!r}, keep their "
            "own first choice, since a hypothesis is past the model's limit; raise length_limit."
        )
    return scored


def _log_probs(judge: Judge, hypotheses: list[Hypothesis], name: str) -> Tensor:
    """[hypotheses]: ln P, with equal ones scored once."""
    model = judge.model
    for_text = replace(
        model.preprocessing, tokenizer=judge.tokenizer or model.preprocessing.tokenizer
    )
    # Given tokens are not split again, except for a model of characters.
    for_tokens = (
        for_text if for_text.tokenizer == "char" else replace(for_text, tokenizer="whitespace")
    )
    numbers: dict[tuple[bool, str], int] = {}
    keys = ((False, h.text) if h.tokens is None else (True, h.tokens) for h in hypotheses)
    places = [numbers.setdefault(key, len(numbers)) for key in keys]
    sentences = ((for_tokens if given else for_text).sentence(text) for given, text in numbers)
    watched = watch(sentences, model.vocabulary, for_text, name)
    return torch.cat([model.log_probs(chunk) for chunk in chunks(watched)])[places]


def _length(hypothesis: Hypothesis, unit: Unit) -> int:
    if hypothesis.tokens is None:
        return len(split_units(hypothesis.text, unit))
    return len(split_words(hypothesis.tokens))


def _errors(nbest: NBest, unit: Unit) -> list[int]:
    if nbest.reference is None:
        return [0] * len(nbest.hypotheses)
    return count_errors(nbest.reference, [h.text for h in nbest.hypotheses], unit)
