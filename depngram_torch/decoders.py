"""A model inside the CTC beam searches of pyctcdecode and of flashlight-text (torchaudio's).

Each package is an optional extra, and is needed only by the name that uses it.
"""

import logging
import os
import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from depngram_torch.counts.backoff import LN10
from depngram_torch.counts.backoff_queries import NgramState
from depngram_torch.errors import UserError
from depngram_torch.models.store import load
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.protocol.word_by_word import WordByWord
from depngram_torch.protocol.word_ids import DROPPED, MARKERS
from depngram_torch.text.vocabulary import EOS, SPECIALS, UNK

try:
    from flashlight.lib.text.decoder import LM, LMState
except ImportError:
    LM, LMState = object, None

__all__ = ["FlashlightLM", "pyctcdecode_decoder"]

Source = TrainedModel[Any] | str | os.PathLike[str]

SPECIAL_LABEL = re.compile(r"<.+>|\[.+\]")
AVERAGE_WORD = 6  # letters; pyctcdecode's penalty for an unknown word grows past this
CACHED_SPELLINGS = 1 << 18
CACHED_STEPS = 1 << 16  # of a hybrid, from clip to clip: tuning decodes the same clips again
QUERIES_ONE_BY_ONE = 16  # of one state, after which its whole distribution costs less


class _Lexicon:
    """From the words that an acoustic model spells to a language model's ids.

    If the acoustic model writes in one case only, a word stands for the commonest of the model's
    words that differ from it in case alone.
    """

    def __init__(self, source: Source, letters: Iterable[str], match_case: bool) -> None:
        loaded = source if isinstance(source, TrainedModel) else load(source, "cpu")
        self.model = model = require(loaded, WordByWord)
        self.scorer = model.word_scorer
        text = "".join(word for word in letters if not SPECIAL_LABEL.fullmatch(word))
        self.folds = match_case and (text.islower() or text.replace("ß", "").isupper())
        words = model.vocabulary.words
        ids: Sequence[int] = range(len(SPECIALS), len(words))
        if self.folds:  # the commonest comes last, and so stays
            unigrams = model.next_log_probs([model.start(bos=False)])[0].tolist()
            ids = sorted(ids, key=unigrams.__getitem__)
        self.known = {self._folded(words[index]): index for index in ids} | MARKERS
        self.splits = model.preprocessing.tokenizer != "whitespace"
        self.cache: dict[str, tuple[int, ...]] = {}

    def ids(self, word: str) -> tuple[int, ...]:
        """One id; or several if the model's tokenizer splits the word, or none if it is dropped."""
        if word not in self.cache:
            if len(self.cache) >= CACHED_SPELLINGS:
                self.cache.clear()
            found: tuple[int, ...] = (self._id(word),)
            if found == (UNK,) and self.splits and word:
                pieces = tuple(map(self._id, self.model.read([word])[0].words))
                found = found if UNK in pieces else pieces
            self.cache[word] = tuple(index for index in found if index != DROPPED)
        return self.cache[word]

    def begins_a_word(self, letters: str) -> bool:
        letters = self._folded(self.model.preprocessing.tokens([letters])[0])
        if _begins_one(letters, self._spellings):
            return True
        if self.model.preprocessing.tokenizer == "char":
            return all(letter in self.known for letter in letters)
        return (
            self.splits
            and any(  # as "didn" is "did" and the start of "n't"
                letters[:cut] in self.known and _begins_one(letters[cut:], self._clitics)
                for cut in range(1, len(letters))
            )
        )

    def score(self, state: Any, ids: Sequence[int]) -> tuple[float, Any]:
        """ln p(ids | state), and the state after them."""
        total = 0.0
        for word in ids:
            log_prob, _, state = self.scorer.step(state, word)
            total += log_prob
        return total, state

    def _id(self, word: str) -> int:
        if not (self.folds and word.strip()):
            return self.model.word_id(word)
        token = self.model.preprocessing.tokens([word])[0]
        return self.known.get(self._folded(token)) or self.model.word_id(word)

    def _folded(self, word: str) -> str:
        return word.lower() if self.folds else word

    @cached_property
    def _spellings(self) -> list[str]:
        return sorted(self.known)

    @cached_property
    def _clitics(self) -> list[str]:
        return [word for word in self._spellings if "'" in word[:2]]


def _begins_one(letters: str, ordered: list[str]) -> bool:
    place = bisect_left(ordered, letters)
    return place < len(ordered) and ordered[place].startswith(letters)


def pyctcdecode_decoder(
    model: Source,
    labels: Sequence[str],
    alpha: float = 0.5,
    beta: float = 1.5,
    unk_score_offset: float = -10.0,
    lm_score_boundary: bool = True,
    match_case: bool = True,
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

    >>> import numpy as np, pytest
    >>> _ = pytest.importorskip("pyctcdecode")
    >>> from depngram_torch import train
    >>> model = train(["a cat"] * 9 + ["a cut"], "kneser_ney", data={"holdout": 0})
    >>> labels = ["", " ", "A", "C", "T", "U"]
    >>> frames = np.eye(6)[[2, 1, 3, 5, 4]]
    >>> frames[3, [2, 5]] = 0.45, 0.55  # the vowel of the second word is in doubt
    >>> pyctcdecode_decoder(model, labels).decode(frames)
    'A CAT'
    """
    alphabet, decoder, adapter = _pyctcdecode_classes()
    labels = list(labels)
    language_model = adapter(_Lexicon(model, labels, match_case))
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

    def __init__(self, lexicon: _Lexicon) -> None:
        self.lexicon = lexicon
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
        if self.lexicon.begins_a_word(partial_token):
            return 0.0
        return self.unk_score_offset * max(1, len(partial_token) / AVERAGE_WORD)

    def score(self, prev_state: Any, word: str, is_last_word: bool = False) -> tuple[float, Any]:
        ids = self.lexicon.ids(word)
        log_prob, state = self._score(prev_state, ids)
        if UNK in ids:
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

        def __reduce__(self) -> tuple[Any, ...]:
            # A forked pool gets the decoder by pickle, and finds the model in its own memory.
            return _empty_decoder, (), vars(self)

    return Alphabet, Decoder, Adapter


def _empty_decoder() -> Any:
    return object.__new__(_pyctcdecode_classes()[1])


class FlashlightLM(LM):
    """A model as the `lm` of flashlight-text's decoders, and of torchaudio's `ctc_decoder`.

    It stands in for flashlight's `KenLM(path, word_dict)`, and likewise scores in log10. It keeps
    the states of one utterance at a time, so each decoder needs its own.

    Args:
        model: one that scores word by word, or the path of its run folder or ARPA file.
        word_dict: the words that the decoder's numbers stand for, as a flashlight `Dictionary` or
            a list. For a decoder without a lexicon, these are the tokens.
        match_case: whether words in one case only, such as capitals, find the model's in any case.

    >>> import pytest
    >>> _ = pytest.importorskip("flashlight")
    >>> from depngram_torch import train
    >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
    >>> lm = FlashlightLM(model, ["A", "CAT"])
    >>> state, log10_prob = lm.score(lm.start(False), 0)
    >>> round(log10_prob, 3)
    -0.234
    """

    def __init__(self, model: Source, word_dict: Any, match_case: bool = True) -> None:
        if LMState is None:
            raise UserError("flashlight-text is not installed; run pip install flashlight-text.")
        super().__init__()
        if hasattr(word_dict, "get_entry"):
            word_dict = [word_dict.get_entry(index) for index in range(word_dict.index_size())]
        if not isinstance(word_dict, list | tuple):
            raise UserError(
                f"word_dict is a flashlight Dictionary or a list of words, not {word_dict!r:.60}."
            )
        self._words = list(word_dict)
        self._lexicon = _Lexicon(model, self._words, match_case)
        self._steps: dict[Any, _Step] = {}

    def start(self, start_with_nothing: bool = False) -> Any:
        """The state after `<s>`, or with no context. Those of earlier utterances are dropped."""
        root = LMState()
        self._steps = {root: _Step(0.0, self._lexicon.scorer.start(not start_with_nothing))}
        return root

    def score(self, state: Any, usr_token_idx: int) -> tuple[Any, float]:
        """The state after a word of `word_dict`, and the word's log10 probability."""
        child = state.child(usr_token_idx)
        if child not in self._steps:
            self._steps[child] = self._step(state, self._lexicon.ids(self._words[usr_token_idx]))
        return child, self._steps[child].log_prob / LN10

    def finish(self, state: Any) -> tuple[Any, float]:
        """The state after `</s>`, and its log10 probability."""
        child = state.child(-1)
        if child not in self._steps:
            self._steps[child] = self._step(state, (EOS,))
        return child, self._steps[child].log_prob / LN10

    def _step(self, state: Any, ids: tuple[int, ...]) -> "_Step":
        if state not in self._steps:
            raise UserError("This state is another utterance's; give each decoder its own LM.")
        before, scorer = self._steps[state], self._lexicon.scorer
        if before.unread:
            before.state, before.unread = self._lexicon.score(before.state, before.unread)[1], ()
        before.queries += 1
        if not scorer.batched or len(ids) != 1 or before.queries < QUERIES_ONE_BY_ONE:
            return _Step(*self._lexicon.score(before.state, ids))
        if before.log_probs is None:
            before.log_probs = scorer.next_probs([before.state])[0].log().cpu().numpy()
        return _Step(float(before.log_probs[ids[0]]), before.state, ids)


@dataclass(slots=True)
class _Step:
    """What `FlashlightLM` keeps for one of flashlight's states.

    Flashlight asks for one word at a time. Where steps are dear and a state is asked often, as the
    first is for the whole lexicon, all its words are scored at once, and read only if they go on.
    """

    log_prob: float
    state: Any
    unread: tuple[int, ...] = ()  # the words that `state` has yet to take
    queries: int = 0
    log_probs: Any = None  # [vocabulary]
