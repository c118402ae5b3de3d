"""The methods of `kenlm.Model`, with its names and meanings. All scores are log10."""

import math
import re
from collections.abc import Iterator
from copy import copy
from functools import total_ordering
from typing import Any, NamedTuple

from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.corpus.word_ids import DROPPED, MARKERS, is_unknown
from depngram_torch.counts.backoff import LN10
from depngram_torch.counts.backoff_queries import NgramState
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import ability
from depngram_torch.protocol.model import S, Text, decode_bytes
from depngram_torch.scoring.word_by_word import REFUSAL, WordByWord
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import split_words

NO_CONTEXT = NgramState((), ())
MARKER = re.compile("(</?s>)")


@total_ordering
class State:
    """A place for a model's state, which `BeginSentenceWrite` and `BaseScore` fill.

    It is `kenlm.State`: a new one has no context, and two are equal if the model cannot tell them
    apart. `model.start` and `model.advance` do the same work with immutable states.

    >>> from depngram_torch import State, train
    >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
    >>> before, after = State(), State()
    >>> model.BeginSentenceWrite(before)
    >>> round(model.BaseScore(before, "a", after), 3), before == after
    (-0.234, False)
    """

    __slots__ = ("prefix",)

    def __init__(self) -> None:
        self.prefix: Any = NO_CONTEXT

    def __eq__(self, other: object) -> bool:
        return isinstance(other, State) and self.prefix == other.prefix

    def __hash__(self) -> int:
        return hash(self.prefix)

    def __lt__(self, other: "State") -> bool:
        """An order with no meaning, as KenLM's is; it lets states break ties in a sorted beam."""
        return hash(self) < hash(other) if isinstance(other, State) else NotImplemented

    def __deepcopy__(self, memo: object) -> "State":
        return copy(self)  # what it holds is immutable


class FullScoreReturn(NamedTuple):
    """One word's score."""

    log_prob: float  # log10
    ngram_length: int  # of the longest N-gram that matched
    oov: bool  # whether the word is unknown


@ability(REFUSAL)
class KenlmMethods(WordByWord[S]):
    """`WordByWord`, with the methods that a script written for KenLM calls."""

    @property
    def order(self) -> int:
        """The length of the model's longest N-grams."""
        return self.word_scorer.order

    def score(self, sentence: Text | bytes, bos: bool = True, eos: bool = True) -> float:
        sentence = decode_bytes(sentence)
        if not (bos and eos):
            return self.word_scorer.total(self.start(bos), self._kenlm_ids(sentence, eos)) / LN10
        log_prob = self._sentence_log_prob(sentence)
        if log_prob == -math.inf and not self._sentence_ids(sentence):
            log_prob = self.finish(self.start())  # as in KenLM, a blank line is its `</s>`
        return log_prob / LN10

    def full_scores(
        self, sentence: Text | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """The score of each word of one sentence, and then of `</s>` if `eos`.

        Returns:
            For each: log10 p, the length of the longest N-gram that matched, and whether the word
            is unknown.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> [(round(p, 2), length, oov) for p, length, oov in model.full_scores("a fox")]
        [(-0.23, 2, False), (-1.68, 1, True), (-0.6, 1, False)]
        """
        step, state, scores = self.word_scorer.step, self.start(bos), []
        for word in self._kenlm_ids(decode_bytes(sentence), eos):
            log_prob, length, state = step(state, word)
            scores.append((log_prob / LN10, length, is_unknown(word)))
        return iter(scores)

    def perplexity(self, sentence: Text | bytes) -> float:
        """The perplexity of one sentence, over its words and `</s>`.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> round(model.perplexity("a cat"), 2)
        1.66
        """
        ids = self._kenlm_ids(decode_bytes(sentence), eos=True)
        try:
            return math.exp(-self.word_scorer.total(self.start(), ids) / len(ids))
        except OverflowError:
            return math.inf

    def BeginSentenceWrite(self, state: State) -> None:
        """Set a `State` to the start of a sentence, after `<s>`."""
        _require_state(state).prefix = self.start()

    def NullContextWrite(self, state: State) -> None:
        """Set a `State` to no context."""
        _require_state(state).prefix = self.start(bos=False)

    def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
        """log10 p(word | in_state). The state after the word is written to `out_state`."""
        return self._base_score(in_state, word, out_state)[0]

    def BaseFullScore(self, in_state: State, word: str, out_state: State) -> FullScoreReturn:
        """`BaseScore`, as the `log_prob` of a result that also has `ngram_length` and `oov`."""
        return FullScoreReturn(*self._base_score(in_state, word, out_state))

    def _base_score(self, before: State, word: str, after: State) -> tuple[float, int, bool]:
        state, found = _require_state(before).prefix, self.word_id(word)
        if state is NO_CONTEXT:
            state = self.start(bos=False)
        if found == DROPPED:
            _require_state(after).prefix = state
            return 0.0, 0, False
        log_prob, length, _require_state(after).prefix = self._scorer_of(state).step(state, found)
        return log_prob / LN10, length, is_unknown(found)

    def _sentence_log_prob(self, sentence: Text) -> float:
        """What `log_probs` gives for one sentence, by the fastest way."""
        scorer = self.word_scorer
        if scorer.batched:
            return float(self.log_probs([sentence])[0])
        ids = self._sentence_ids(sentence)
        if not 0 < len(ids) <= (self.length_limit or math.inf):
            return math.nan if ids else -math.inf
        return scorer.total(scorer.start(True), [*ids, EOS])

    def _sentence_ids(self, sentence: Text) -> list[int]:
        """The sentence's word ids. Text that splits at white space skips `read`, for speed."""
        if (
            isinstance(sentence, str)
            and self.preprocessing.tokenizer == "whitespace"
            and "s>" not in sentence
        ):
            ids = list(map(self._word_ids.__getitem__, split_words(sentence)))
            return [word for word in ids if word != DROPPED] if DROPPED in ids else ids
        return list(map(self.token_id, self.read([sentence])[0].tokens))

    def _kenlm_ids(self, sentence: Text, eos: bool) -> list[int]:
        """The sentence's word ids as KenLM reads it: `<s>` and `</s>` keep their ids anywhere."""
        if isinstance(sentence, Sentence):
            return [*map(self.token_id, sentence.tokens), *[EOS] * eos]
        if not isinstance(sentence, str):
            words = list(sentence) if isinstance(sentence, Iterator) else sentence
            self.read([words])  # refuses what is no list of words
            words = list(filter(split_words, words))
        elif self.preprocessing.tokenizer == "whitespace":
            words = split_words(sentence)
        else:
            words = []
            for piece in MARKER.split(sentence):
                words += [piece] if piece in MARKERS else self.read([piece])[0].words
        ids = [self.word_id(word) for word in words]
        return [word for word in ids if word != DROPPED] + [EOS] * eos


def _require_state(state: State) -> State:
    if not isinstance(state, State):
        raise UserError(f"Expected a depngram_torch.State(), not {state!r:.60}.")
    return state
