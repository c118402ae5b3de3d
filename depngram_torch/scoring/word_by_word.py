"""Scoring word by word: states, surprisals, and the distribution of the next word."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.corpus.word_ids import DROPPED
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import ability
from depngram_torch.protocol.model import S, Text
from depngram_torch.protocol.sampling import Draws, Sampling
from depngram_torch.protocol.word_scorer import WordScorer
from depngram_torch.settings import at_least
from depngram_torch.text.sentence import Sentence

REFUSAL = (
    "cannot score word by word; use an ARPA file, or train "
    "with model=kneser_ney, hybrid, hybrid_neural or syntactic."
)
SAMPLE_CELLS = 1 << 22  # sentences drawn side by side, times the vocabulary
SIDE_BY_SIDE = 256  # sentences that take a step together


@ability(REFUSAL)
class WordByWord(Sampling[S]):
    """Scores each word given those before it. A model writes the two abstract methods."""

    def start(self, bos: bool = True) -> Any:
        """The state at the start of a sentence. States are immutable, hashable and cheap to keep.

        Args:
            bos: whether `<s>` has been read. If not, the next word has no context.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> model.advance(model.start(), "a")[0] > model.advance(model.start(bos=False), "a")[0]
        True
        """
        return self.word_scorer.start(bos)

    def advance(self, state: Any, word: str) -> tuple[float, Any]:
        """Read one more word.

        Args:
            state: from `start` or `advance`. It stays usable.
            word: one word, or `</s>`. It is preprocessed as the model's training text was, but not
                split. A word that `data.drop_punctuation` removes has probability 1.

        Returns:
            ln p(word | state), and the state after the word.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> log_prob, state = model.advance(model.start(), "a")
        >>> round(log_prob, 3)
        -0.539
        """
        scorer, found = self._scorer_of(state), self.word_id(word)
        if found == DROPPED:
            return 0.0, state
        log_prob, _, state = scorer.step(state, found)
        return -math.inf if found == BOS else log_prob, state

    def finish(self, state: Any) -> float:
        """ln p(`</s>` | state): the log probability that the sentence ends here.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> log_prob, state = model.advance(model.start(), "a")
        >>> round(log_prob + model.finish(state), 3), round(model.log_probs(["a"]).item(), 3)
        (-3.312, -3.312)
        """
        return self._scorer_of(state).step(state, EOS)[0]

    def next_log_probs(self, states: Sequence[Any]) -> Tensor:
        """The distribution of the next word after each of a list of states.

        Returns:
            [len(states), vocabulary]: ln p, on the model's device. The columns are
            `model.vocabulary.words`: `<unk>`, `<s>` (always -inf), `</s>`, then the words.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> log_probs = model.next_log_probs([model.start()])
        >>> tuple(log_probs.shape), round(log_probs.exp().sum().item(), 5)
        ((1, 7), 1.0)
        """
        if isinstance(states, self.word_scorer.state_type):
            raise UserError("Expected a list of states, not one state; wrap it in [ ].")
        states = list(states)
        if not states:
            return torch.empty(0, len(self.vocabulary), device=self.word_scorer.device)
        return self._scorer_of(*states).next_probs(states).log()

    def predict(self, prefix: Text, top: int = 10) -> list[tuple[str, float]]:
        """The likeliest words to follow the start of a sentence.

        Args:
            prefix: the sentence so far, which may be empty.
            top: how many words to give.

        Returns:
            Pairs of a word and its probability, the likeliest first. `</s>` is the end of the
            sentence, and `<unk>` all unknown words together.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> [(word, round(p, 2)) for word, p in model.predict("a dog", top=2)]
        [('barks', 0.9), ('</s>', 0.03)]
        """
        return self.predictions([prefix], top)[0]

    def predictions(self, prefixes: Sequence[Text], top: int) -> list[list[tuple[str, float]]]:
        """`predict` for each of a list of prefixes, in batches."""
        at_least("top", top, 1)
        scorer, words, read = self.word_scorer, self.vocabulary.words, self.read(prefixes)
        found = []
        for at in range(0, len(read), self._rows_at_once()):
            batch = read[at : at + self._rows_at_once()]
            states = self._states_after([list(map(self.token_id, s.tokens)) for s in batch])
            best = scorer.next_probs(states).topk(min(top, len(words)))
            for probs, ids in zip(best.values.tolist(), best.indices.tolist(), strict=True):
                found.append([(words[i], p) for i, p in zip(ids, probs, strict=True) if p > 0])
        return found

    def surprisals(self, sentences: Sequence[Text]) -> list[Tensor]:
        """-log2 p(word | the words before it), for every word of a list of sentences.

        A string is tokenised, and a list of words is not: "I can't go." may give six values, where
        `["I", "can't", "go."]` gives four. `surprisal_table` gives the bits of words as typed.

        Returns:
            A float64 tensor on the CPU for each sentence: the bits of each word that preprocessing
            keeps, and then of `</s>`. All are nan if the sentence is past `length_limit`.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> [round(bits, 1) for bits in model.surprisals(["a dog barks"])[0].tolist()]
        [0.8, 1.3, 0.2, 0.1]
        """
        scorer, read = self.word_scorer, self.read(sentences)
        sizes = torch.tensor([len(sentence) + 1 for sentence in read], dtype=torch.long)
        taken = torch.tensor(list(map(self.takes, read)), dtype=torch.bool)
        log_probs = torch.full((int(sizes.sum()),), math.nan, dtype=torch.float64)
        if taken.any():
            with torch.no_grad():
                scores = self._token_log_probs(list(compress(read, taken.tolist())))
            log_probs[taken.repeat_interleave(sizes)] = scores.cpu().double()
        if (sizes == 1).any():
            log_probs[(sizes == 1).repeat_interleave(sizes)] = self.finish(scorer.start(True))
        return list((0 - log_probs / math.log(2)).split(sizes.tolist()))

    @cached_property
    def word_scorer(self) -> WordScorer[Any]:
        """What a decoder calls. It is built on first use."""
        return self._word_scorer()

    @abstractmethod
    def _word_scorer(self) -> WordScorer[Any]: ...

    @abstractmethod
    def _token_log_probs(self, sentences: list[Sentence]) -> Tensor:
        """ln p of each sentence's words and then its `</s>`, end to end."""

    def _scorer_of(self, *states: Any) -> WordScorer[Any]:
        scorer = self.word_scorer
        for state in states:
            if not scorer.owns(state):
                alike = isinstance(state, scorer.state_type)
                found = "another model's" if alike else f"{state!r:.60}"
                raise UserError(
                    f"Expected a state from this model's start() or advance(), not {found}."
                )
        return scorer

    def _rows_at_once(self) -> int:
        return max(1, min(SIDE_BY_SIDE, SAMPLE_CELLS // len(self.vocabulary)))

    def _states_after(self, sentences: list[list[int]]) -> list[Any]:
        """The last state of each sentence. They go forward side by side."""
        states = [self.word_scorer.start(True)] * len(sentences)
        for position in range(max(map(len, sentences))):
            rows = [row for row, sentence in enumerate(sentences) if len(sentence) > position]
            words = [sentences[row][position] for row in rows]
            steps = self.word_scorer.steps([states[row] for row in rows], words)
            for row, (_, _, state) in zip(rows, steps, strict=True):
                states[row] = state
        return states

    def _draws(self, seed: int, max_length: int) -> Draws:
        generator = torch.Generator().manual_seed(seed)
        scorer, batch = self.word_scorer, self._rows_at_once()
        while True:
            drawn: list[list[int]] = [[] for _ in range(batch)]
            going, states = drawn, [scorer.start(True)] * batch
            while going and len(going[0]) <= max_length:
                totals = scorer.next_probs(states).cumsum(1, dtype=torch.float64)
                chance = 1 - torch.rand(len(going), 1, generator=generator, dtype=torch.float64)
                targets = chance.to(totals) * totals[:, -1:]
                words = torch.searchsorted(totals, targets)[:, 0].tolist()
                for sentence, word in zip(going, words, strict=True):
                    sentence.append(word)
                goes = [word != EOS for word in words]
                going, states, words = (list(compress(x, goes)) for x in (going, states, words))
                states = [state for _, _, state in scorer.steps(states, words)] if going else []
            yield [ids[:-1] for ids in drawn if len(ids) > 1 and ids[-1] == EOS], batch
