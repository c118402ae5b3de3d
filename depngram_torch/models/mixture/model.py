"""The trained mixture, which holds its members whole."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.counts.static_mixture import MixedNgrams, static_mixture
from depngram_torch.errors import UserError
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models import store
from depngram_torch.models.mixture.members import Member
from depngram_torch.models.mixture.scorer import MixtureScorer
from depngram_torch.models.mixture.settings import MixtureSettings
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.model import Stored
from depngram_torch.protocol.ngrams import Exporting
from depngram_torch.runtime.indexing import total_by
from depngram_torch.scoring.models import LeftToRightModel
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence


class MixtureModel(LeftToRightModel[MixtureSettings], Exporting[MixtureSettings]):
    kind = "mixture"

    def __init__(
        self,
        settings: MixtureSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        models: Sequence[WordByWord[Any]],
        unigrams: Tensor,
        weights: Tensor,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.unigrams, self.weights = unigrams.cpu(), weights.cpu()  # [vocabulary], [members]
        self.members = [Member.of(model, vocabulary, self.unigrams) for model in models]

    @property
    def token_id(self) -> Callable[[str], int]:
        return cast(MixtureScorer, self.word_scorer).token_id

    def member_log_probs(self, sentences: list[Sentence]) -> Tensor:
        """[tokens, members]: ln p_m of each sentence's words and then its `</s>`, end to end."""
        words = Tokens.of(self.vocabulary.encode_sentences(sentences), torch.device("cpu")).words
        columns = [
            member.log_shares[words] - math.log(2) * torch.cat(member.model.surprisals(sentences))
            for member in self.members
        ]
        return torch.stack(columns, 1)

    def backoff_model(self) -> BackoffModel:
        parts = []
        members = zip(self.settings.members, self.members, self.weights.tolist(), strict=True)
        for path, member, weight in members:
            if not isinstance(member.model, Exporting):
                raise UserError(
                    f"This mixture cannot be written as an ARPA file, since its member {path} is "
                    f"a {member.model.kind} model; mix only kneser_ney models and ARPA files."
                )
            if weight:
                log_scales = member.log_shares + math.log(weight)
                parts.append(MixedNgrams(member.model.backoff_model(), member.ids, log_scales))
        return static_mixture(parts)

    def summary(self) -> dict[str, Any]:
        sizes = (member.model.summary()["parameters"] for member in self.members)
        return {"parameters": sum(sizes), "weights": self.weights.tolist()}

    def tensors(self) -> dict[str, Tensor]:
        tensors = {"weights": self.weights, "unigrams": self.unigrams}
        for number, member in enumerate(self.members):
            tensors |= add_prefix(f"member{number}", member.model.tensors())
        return tensors

    def strings(self) -> dict[str, list[str]]:
        models = [member.model for member in self.members]
        strings = {"members": [json.dumps(store.describe(model)) for model in models]}
        for number, model in enumerate(models):
            strings[f"words{number}"] = model.vocabulary.words
            strings |= add_prefix(f"member{number}", model.strings())
        return strings

    @classmethod
    def restore(cls, stored: Stored[MixtureSettings]) -> Self:
        strings, tensors = stored.strings, stored.tensors
        models = []
        for number, description in enumerate(map(json.loads, strings["members"])):
            own = (
                select_prefix(f"member{number}", strings),
                select_prefix(f"member{number}", tensors),
            )
            model = store.rebuild(description, strings[f"words{number}"], *own)
            models.append(require(model, WordByWord))
        numbers = tensors["unigrams"], tensors["weights"]
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, models, *numbers)

    def _word_scorer(self) -> MixtureScorer:
        return MixtureScorer(self.members, self.weights, self.vocabulary)

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        rows = torch.repeat_interleave(torch.tensor(list(map(len, sentences))) + 1)
        return total_by(rows, self._token_log_probs(sentences), len(sentences))

    def _token_log_probs(self, sentences: list[Sentence]) -> Tensor:
        return (self.member_log_probs(sentences) + self.weights.log()).logsumexp(1)
