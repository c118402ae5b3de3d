"""The members of a mixture, each made a distribution over the union of their vocabularies."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import EOS, UNK, Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.models import store
from depngram_torch.protocol.abilities import require
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.text.old_revisions import respell_words
from depngram_torch.text.preprocessing import Preprocessing

logger = logging.getLogger(__name__)

COMMON_WORDS = 200  # of each member, by which an ARPA file's fit is judged
MISFIT_SHARE = 0.05


@dataclass(frozen=True)
class Member:
    """p(word) = the model's p(ids[word]) * exp(log_shares[word]), for each word of the union."""

    model: WordByWord[Any]
    ids: Tensor  # [union]: the model's own id, which is `UNK` for a word that it lacks
    log_shares: Tensor  # [union]: a lacking word's share of the model's <unk>; 0 for the others

    @classmethod
    def of(cls, model: WordByWord[Any], union: Vocabulary, unigrams: Tensor) -> "Member":
        """Its `<unk>` is shared out, in proportion to `unigrams`, among the words that it lacks."""
        ids = _ids_in(model.vocabulary, union)
        lacking = ids == UNK  # the union's own <unk> is one of them
        log_shares = torch.where(lacking, (unigrams / unigrams[lacking].sum()).log(), 0)
        return cls(model, ids, log_shares)


def load_members(
    paths: Sequence[str], preprocessing: Preprocessing, device: torch.device, encoding: str | None
) -> list[WordByWord[Any]]:
    """The models in `paths`, all set to read text with `preprocessing`."""
    models = []
    for path in paths:
        loaded = store.load(path, device, encoding)
        try:
            models.append(require(loaded, WordByWord))
        except UserError as error:
            raise UserError(f"{path} cannot join a mixture. {error}") from None
    is_run = [store.read_preprocessing(path) is not None for path in paths]
    runs = [model for model, run in zip(models, is_run, strict=True) if run]
    for path, model, run in zip(paths, models, is_run, strict=True):
        if not run:
            _warn_of_misfit(path, model, runs, preprocessing)
        elif model.preprocessing.revision != preprocessing.revision:
            model.vocabulary = Vocabulary(respell_words(model.vocabulary.words, preprocessing))
        model.preprocessing = preprocessing
    return models


def union_of(models: Sequence[WordByWord[Any]]) -> tuple[Vocabulary, Tensor]:
    """All the models' words, and [union] the sum of their probabilities without a context."""
    union = Vocabulary(dict.fromkeys(chain.from_iterable(m.vocabulary.words for m in models)))
    unigrams = torch.zeros(len(union), dtype=torch.float64)
    for model in models:
        unigrams.index_add_(0, _ids_in(union, model.vocabulary), _unigrams(model))
    return union, unigrams.clamp_(min=1e-30)  # an unsmoothed model gives <unk> nothing


def _ids_in(vocabulary: Vocabulary, words: Vocabulary) -> Tensor:
    """[words]: the id in `vocabulary` of each of `words`."""
    ids = vocabulary.encode([words.words]).ids
    ids[: EOS + 1] = torch.arange(EOS + 1)
    return ids


def _unigrams(model: WordByWord[Any]) -> Tensor:
    return model.next_log_probs([model.start(bos=False)])[0].cpu().double().exp()


def _warn_of_misfit(
    path: str, arpa: WordByWord[Any], runs: list[WordByWord[Any]], preprocessing: Preprocessing
) -> None:
    """An ARPA file records no preprocessing, so its commonest words must show whether it fits."""
    remedy = "Prepare the text of all members in the same way, or this one will get little weight."
    own = _commonest(arpa)
    lost = [word for word in own if not _can_be_read(word, preprocessing)]
    if sum(map(own.__getitem__, lost)) > MISFIT_SHARE * sum(own.values()):
        logger.warning(
            f"The words of {path} do not fit the mixture's preprocessing, which never gives "
            f"{' '.join(lost[:5])}. {remedy}"
        )
        return
    folded = {word.casefold() for word in arpa.vocabulary.words}
    for theirs in map(_commonest, runs):
        unknown = [word for word in theirs if word not in arpa.vocabulary]
        other_case = [word for word in unknown if word.casefold() in folded]
        few_known = len(unknown) > (1 - MISFIT_SHARE) * len(theirs)
        if few_known or len(other_case) > MISFIT_SHARE * len(theirs):
            logger.warning(
                f"The words of {path} do not fit those of the runs: it lacks "
                f"{' '.join((other_case or unknown)[:5])}. {remedy}"
            )
            return


def _commonest(model: WordByWord[Any]) -> dict[str, float]:
    unigrams = _unigrams(model)[EOS + 1 :]
    probs, ids = unigrams.topk(min(COMMON_WORDS, len(unigrams)))
    words = (model.vocabulary.words[index] for index in (ids + EOS + 1).tolist())
    return dict(zip(words, probs.tolist(), strict=True))


def _can_be_read(word: str, preprocessing: Preprocessing) -> bool:
    """Whether preprocessing leaves the word as it is. A piece or a clitic is not split anew."""
    if preprocessing.numbers and word == "N":
        return True
    whole = preprocessing.tokenizer == "sentencepiece" or not word[0].isalnum()
    return preprocessing.sentence([word] if whole else word).tokens == [word]
