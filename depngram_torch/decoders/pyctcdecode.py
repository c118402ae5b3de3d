"""A model as the language model of pyctcdecode's beam search."""

import logging
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any, NoReturn

from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.counts.backoff import LN10
from depngram_torch.counts.backoff_queries import NgramState
from depngram_torch.decoders.lexicon import Lexicon, Source, begins_one, has_unknown
from depngram_torch.errors import UserError

AVERAGE_WORD = 6  # letters; pyctcdecode's penalty for an unknown word grows past this
CACHED_STEPS = 1 << 16  # of a hybrid, from clip to clip: tuning decodes the same clips again


def pyctcdecode_decoder(
    model: Source,
    labels: Sequence[str],
    alpha: float = 0.5,
    beta: float = 1.5,
    unk_score_offset: float = -10.0,
    lm_score_boundary: bool = True,
    match_case: bool = True,
    unigrams: Collection[str] | None = None,
) -> Any:
    """A pyctcdecode `BeamSearchDecoderCTC` that scores words with `model`.

    It stands in for `pyctcdecode.build_ctcdecoder`, whose weights mean the same here.

    Args:
        model: one that scores word by word, or the path of its run folder or ARPA file.
        labels: the acoustic model's symbols, one for each column of its output.
        alpha: the weight of the model's natural-log probabilities.
        beta: added for each word.
        unk_score_offset: added to the log10 probability of an unknown word.
        lm_score_boundary: whether the text is a whole sentence, between `<s>` and `</s>`.
        match_case: whether labels in one case only, such as capitals, find the model's words in
            any case. Transcripts keep the case of the labels.
        unigrams: the words that count as known, if not all of the model's.
    """
    alphabet, decoder, adapter = _pyctcdecode_classes()
    labels = list(labels)
    language_model = adapter(Lexicon(model, labels, match_case), unigrams)
    language_model.reset_params(
        alpha=alpha, beta=beta, unk_score_offset=unk_score_offset, score_boundary=lm_score_boundary
    )
    return decoder(alphabet.build_alphabet(labels), language_model)


class _PyctcdecodeLM:
    """pyctcdecode's `AbstractLanguageModel`, with the scores of its wrapper for KenLM."""

    alpha: float
    beta: float
    unk_score_offset: float
    score_boundary: bool

    def __init__(self, lexicon: Lexicon, unigrams: Collection[str] | None) -> None:
        if isinstance(unigrams, str):
            raise UserError("unigrams is a list of words, not one string or a path.")
        self.lexicon = lexicon
        listed = (word for word in unigrams or () if not has_unknown(lexicon.ids(word)))
        self.listed = set(map(lexicon.folded, listed))
        self.spellings = None if unigrams is None else sorted(self.listed)
        self.ready: dict[tuple[int, int], tuple[Any, float, Any]] = {}  # by id(state) and word
        self.caches = lexicon.scorer.state_type is not NgramState  # an N-gram's step is cheap

    @property
    def order(self) -> int:
        return self.lexicon.scorer.order

    def reset_params(self, **params: Any) -> None:
        for name in ("alpha", "beta", "unk_score_offset", "score_boundary"):
            if params.get(name) is not None:
                setattr(self, name, params[name])

    def get_start_state(self) -> Any:
        return self.lexicon.scorer.start(self.score_boundary)

    def score_partial_token(self, partial_token: str) -> float:
        if (
            self.lexicon.begins_a_word(partial_token)
            if self.spellings is None
            else begins_one(self.lexicon.folded(partial_token), self.spellings)
        ):
            return 0.0
        return self.unk_score_offset * max(1, len(partial_token) / AVERAGE_WORD)

    def score(self, prev_state: Any, word: str, is_last_word: bool = False) -> tuple[float, Any]:
        ids = self.lexicon.ids(word)
        log_prob, state = self._score(prev_state, ids)
        if has_unknown(ids) or (self.listed and self.lexicon.folded(word) not in self.listed):
            log_prob += self.unk_score_offset * LN10
        if is_last_word and self.score_boundary:
            log_prob += self._score(state, (EOS,))[0]
        return (self.alpha * log_prob if self.alpha else 0.0) + self.beta, state

    def prefetch(self, queries: list[tuple[Any, str]], is_last_word: bool) -> None:
        """Score one frame's words in a batch, for `score` to pick up."""
        ids = [(state, self.lexicon.ids(word)) for state, word in queries]
        states = self._fetch([(state, found[0]) for state, found in ids if len(found) == 1])
        if is_last_word and self.score_boundary:
            self._fetch([(state, EOS) for state in states])

    def _fetch(self, pairs: list[tuple[Any, int]]) -> list[Any]:
        """Put these steps into `ready`, and return the states that they lead to."""
        if len(self.ready) > CACHED_STEPS:
            self.ready.clear()
        keys = [(id(state), word) for state, word in pairs]
        new = {key: pair[0] for key, pair in zip(keys, pairs, strict=True) if key not in self.ready}
        if new:
            steps = self.lexicon.scorer.steps(list(new.values()), [word for _, word in new])
            for (key, before), (log_prob, _, after) in zip(new.items(), steps, strict=True):
                self.ready[key] = before, log_prob, after  # `before` keeps its id from being reused
        return [self.ready[key][2] for key in keys]

    def _score(self, state: Any, ids: tuple[int, ...]) -> tuple[float, Any]:
        if len(ids) != 1 or not self.caches:
            return self.lexicon.score(state, ids)
        key = id(state), ids[0]
        if key not in self.ready:
            self._fetch([(state, ids[0])])
        return self.ready[key][1:]


@cache
def _pyctcdecode_classes() -> tuple[Any, Any, Any]:
    """Its `Alphabet`, and our subclasses of its decoder and its language model."""
    logger = logging.getLogger("pyctcdecode")
    level = logger.level
    logger.setLevel(logging.ERROR)  # on import it asks for KenLM, which is not needed
    try:
        from pyctcdecode import Alphabet, BeamSearchDecoderCTC
        from pyctcdecode.language_model import AbstractLanguageModel
    except ImportError:
        raise UserError(
            "pyctcdecode is not installed; run pip install --no-deps pyctcdecode pygtrie, "
            "which leaves NumPy as it is."
        ) from None
    finally:
        logger.setLevel(level)

    class Adapter(_PyctcdecodeLM, AbstractLanguageModel):
        pass

    class Decoder(BeamSearchDecoderCTC):
        def _get_lm_beams(
            self, beams: list[Any], hotwords: Any, scores: Any, partial: Any, is_eos: bool = False
        ) -> Any:
            # `scores` has the state after each text so far; a beam starts with its text and word.
            adapter: Any = self._language_model
            if adapter.lexicon.scorer.batched:
                queries = [
                    (scores[text, False][-1], word)
                    for text, word, *_ in beams
                    if (word or is_eos) and (f"{text} {word}".strip(), is_eos) not in scores
                ]
                adapter.prefetch(queries, is_eos)
            return super()._get_lm_beams(beams, hotwords, scores, partial, is_eos)

        def save_to_dir(self, filepath: str) -> NoReturn:
            raise UserError(
                "save_to_dir writes a decoder that only KenLM could open; keep the model's run "
                "folder or ARPA file, and call pyctcdecode_decoder again."
            )

        def __reduce__(self) -> tuple[Any, ...]:
            # A forked pool gets the decoder by pickle, and finds the model in its own memory.
            return _empty_decoder, (), vars(self)

    return Alphabet, Decoder, Adapter


def _empty_decoder() -> Any:
    return object.__new__(_pyctcdecode_classes()[1])
