"""The best hypothesis of each N-best list, and the error rates as JSON.

A hypothesis scores its own score, plus each model's weighted ln P, plus a bonus for each word.
"""

import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from depngram_torch.corpus.chunks import chunks
from depngram_torch.corpus.diagnostics import watch
from depngram_torch.errors import UserError
from depngram_torch.io.files import source_name
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.rescoring.error_rates import ErrorCounts, Unit, count_errors, split_units
from depngram_torch.rescoring.line_search import fewest_errors
from depngram_torch.rescoring.nbest import Hypothesis, NBest, is_folder, read_lists, write_choices
from depngram_torch.settings import spell
from depngram_torch.tasks.request import Request, results
from depngram_torch.text.tokenizers import split_words

logger = logging.getLogger(__name__)

ID_SHARE = 0.95  # of a text's words being whole numbers, from which it is taken for word ids


@dataclass(frozen=True)
class Options:
    lm_weight: tuple[float, ...] | None = None
    word_bonus: float | None = None
    tune: str | None = None
    unit: Unit = "word"
    acoustic_scale: float = 1.0

    def __post_init__(self) -> None:
        if (self.lm_weight is None) == (self.tune is None):
            raise UserError(
                "Give one of tune=FILE, N-best lists with references to choose the weights on, "
                "and lm_weight=0.3, a fixed weight."
            )
        numbers = *(self.lm_weight or ()), self.word_bonus or 0, self.acoustic_scale
        if not all(map(math.isfinite, numbers)):
            raise UserError("lm_weight, word_bonus and acoustic_scale must be finite numbers.")


def run(options: Options, request: Request) -> int:
    if request.input is None:
        raise UserError("This task needs N-best lists; add input=FILE, or input=- for a pipe.")
    models = len(request.checkpoints)
    if options.lm_weight is not None and len(options.lm_weight) != models:
        given = f"lm_weight={spell(options.lm_weight)}"
        raise UserError(f"{given} needs one entry for each of {models} models.")
    paths = [path for path in (request.input, options.tune) if path is not None]
    lists = {
        p: read_lists(p, options.acoustic_scale, request.encoding) for p in dict.fromkeys(paths)
    }
    scored = {p: score_lists(lists[p], request.models, options.unit, source_name(p)) for p in lists}
    if options.tune is None:
        weights, tuning = Weights(options.lm_weight or (), options.word_bonus or 0.0), {}
    else:
        weights = scored[options.tune].tune(options.word_bonus, request.seed)
        on_dev = scored[options.tune].report(weights)
        tuning = {f"tune_{key}": on_dev[key] for key in ("error_rate", "baseline_error_rate")}
    report = scored[request.input].report(weights) | tuning
    if request.output is not None:
        with results(request.output) as out:
            chosen = scored[request.input].choose(weights).tolist()
            write_choices(lists[request.input], chosen, is_folder(request.input), out)
    elif not report["references"]:
        logger.warning(
            f"{request.source} has no references to score against; add output=FILE for the choices."
        )
    if request.output != "-":
        print(json.dumps(report))
    return 0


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
        counts = ErrorCounts(self.unit)
        rows = self.lists, self.errors.tolist(), first.tolist(), chosen.tolist()
        for nbest, errors, baseline, choice in zip(*rows, strict=True):
            if nbest.reference is not None:
                counts.add(nbest.reference, errors[: len(nbest.hypotheses)], baseline, choice)
        lm_weights = list(weights.lm_weights)
        return {
            **counts.report(),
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
    lists: Sequence[NBest],
    models: Sequence[TrainedModel[Any]],
    unit: Unit = "word",
    name: str = "the lists",
) -> ScoredLists:
    """Score the hypotheses of all the lists together."""
    sizes = torch.tensor([len(nbest.hypotheses) for nbest in lists])
    real = torch.arange(int(sizes.max())) < sizes[:, None]

    def padded(values: Tensor | list[float] | list[int], fill: float = 0) -> Tensor:
        table = torch.full(real.shape, fill, dtype=torch.float64)
        return table.masked_scatter_(real, torch.as_tensor(values, dtype=torch.float64))

    hypotheses = [hypothesis for nbest in lists for hypothesis in nbest.hypotheses]
    _refuse_word_ids(lists, models, name)
    scored = ScoredLists(
        lists,
        name,
        unit,
        padded([hypothesis.score for hypothesis in hypotheses], -torch.inf),
        torch.stack([padded(_log_probs(model, hypotheses, name)) for model in models], 2),
        padded([_length(hypothesis, unit) for hypothesis in hypotheses]),
        padded([count for nbest in lists for count in _errors(nbest, unit)]).long(),
    )
    if too_long := scored.too_long.nonzero().flatten().tolist():
        logger.warning(
            f"{name}: {len(too_long):,} of the lists, first {lists[too_long[0]].id!r}, keep their "
            "own first choice, since a hypothesis is past the model's limit; raise length_limit."
        )
    return scored


def _refuse_word_ids(
    lists: Sequence[NBest], models: Sequence[TrainedModel[Any]], name: str
) -> None:
    """Kaldi's tools write word ids unless they are mapped back. Spoken digits look the same."""
    some = lists[:1000]
    heard = [word for nbest in some for word in split_words(nbest.hypotheses[0].text)]
    spoken = [word for nbest in some for word in split_words(nbest.reference or "")]
    if spoken and heard and _are_numbers(heard) != _are_numbers(spoken):
        which = "hypotheses" if _are_numbers(heard) else "references"
    elif _are_numbers(heard) and any(
        2 * sum(word in model for word in heard) < len(heard) for model in models
    ):
        which = "hypotheses"
    else:
        return
    raise UserError(
        f"The {which} of {name} look like word ids, not words. With Kaldi, map them first: "
        "utils/int2sym.pl -f 2- words.txt. Spell spoken digits as the other texts do."
    )


def _are_numbers(words: list[str]) -> bool:
    return sum(map(str.isdecimal, words)) > ID_SHARE * len(words)


def _log_probs(model: TrainedModel[Any], hypotheses: list[Hypothesis], name: str) -> Tensor:
    """[hypotheses]: ln P, with equal ones scored once."""
    for_text = model.preprocessing
    # Given tokens are not split again, except for a model of characters or pieces.
    splits_words = for_text.tokenizer == "char" or for_text.has_subwords
    for_tokens = for_text if splits_words else for_text.with_tokenizer("whitespace")
    numbers: dict[tuple[bool, str], int] = {}
    keys = ((False, h.text) if h.tokens is None else (True, h.tokens) for h in hypotheses)
    places = [numbers.setdefault(key, len(numbers)) for key in keys]
    sentences = ((for_tokens if given else for_text).sentence(text) for given, text in numbers)
    # A hypothesis is never split into sentences, so that is not to be advised.
    unsplit = replace(for_text, split_sentences=True)
    watched = watch(sentences, model.vocabulary, unsplit, name, ignores_case=model.ignores_case)
    return torch.cat([model.log_probs(chunk) for chunk in chunks(watched)])[places]


def _length(hypothesis: Hypothesis, unit: Unit) -> int:
    if hypothesis.tokens is None:
        return len(split_units(hypothesis.text, unit))
    return len(split_words(hypothesis.tokens))


def _errors(nbest: NBest, unit: Unit) -> list[int]:
    if nbest.reference is None:
        return [0] * len(nbest.hypotheses)
    return count_errors(nbest.reference, [h.text for h in nbest.hypotheses], unit)
