"""The syntactic model word by word. Prefixes of one length go through the network together."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from depngram_torch.corpus.vocabulary import BOS, EOS, UNK
from depngram_torch.counts.backoff import LN10, LOG10_ZERO
from depngram_torch.models.syntactic.network import Features, Network
from depngram_torch.models.syntactic.settings import LENGTH_LIMIT
from depngram_torch.models.syntactic.stacks import Stacks, draw
from depngram_torch.protocol.word_scorer import WordScorer
from depngram_torch.runtime.indexing import take

IMPOSSIBLE = LOG10_ZERO * LN10  # of `<s>`, as in an ARPA file
SOFTMAX_CELLS = 1 << 22  # tops times rows, in one product

Pairs = tuple[Features, Tensor, Tensor]  # with the places in them of each pair's top and last word


class Reading(NamedTuple):
    """What the network and the stack make of a prefix's last word."""

    features: Tensor
    memory: Tensor  # the LSTM's
    under: Tensor  # [nodes, 2]: the word's two rows of `Stacks.under`, as columns
    top: Tensor  # [nodes]: the chance that each draws the next word


class Prefix:
    """A state. Its `reading` waits until a word follows, since a beam search drops most states."""

    __slots__ = ("owner", "previous", "reading", "words")

    def __init__(self, owner: int, words: tuple[int, ...], previous: "Prefix | None") -> None:
        self.owner = owner  # the model's `fingerprint`
        self.words = words  # from `<s>`, or from `<unk>` where there is no context
        self.previous = previous
        self.reading: Any = None

    def chain(self) -> "list[Prefix]":
        """All of its prefixes, from the start to itself."""
        prefixes = [self]
        while previous := prefixes[-1].previous:
            prefixes.append(previous)
        return prefixes[::-1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prefix) and (self.owner, self.words) == (other.owner, other.words)

    def __hash__(self) -> int:
        return hash(self.words)

    def __deepcopy__(self, memo: object) -> "Prefix":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unread, (self.owner, self.words)


def _unread(owner: int, words: tuple[int, ...]) -> Prefix | None:
    prefix = None
    for length in range(1, len(words) + 1):
        prefix = Prefix(owner, words[:length], prefix)
    return prefix


class SyntacticScorer(WordScorer[Prefix]):
    state_type = Prefix
    batched = True
    order = LENGTH_LIMIT + 1  # it sees the whole sentence, so a decoder must not merge two prefixes

    @torch.no_grad()
    def __init__(self, network: Network, owner: int) -> None:
        self.network, self.owner = network, owner
        self.embeddings = network.embeddings()
        self.output, self.device = network.softmax(self.embeddings), self.embeddings.device
        self._starts = Prefix(owner, (UNK,), None), Prefix(owner, (BOS,), None)

    def owns(self, state: object) -> bool:
        return isinstance(state, Prefix) and state.owner == self.owner

    def start(self, bos: bool) -> Prefix:
        return self._starts[bos]

    def step(self, state: Prefix, word: int) -> tuple[float, int, Prefix]:
        return self.steps([state], [word])[0]

    @torch.no_grad()
    def steps(
        self, states: Sequence[Prefix], words: Sequence[int]
    ) -> list[tuple[float, int, Prefix]]:
        self._read_all(states)
        log_probs = torch.empty(len(states), dtype=torch.float64, device=self.device)
        for places in _by_length(states):
            prefixes, following = [states[n] for n in places], [words[n] for n in places]
            log_probs[places] = self._draw(prefixes, following)[0]
        return list(map(self._stepped, states, words, log_probs.tolist()))

    @torch.no_grad()
    def next_probs(self, states: Sequence[Prefix]) -> Tensor:
        self._read_all(states)
        lexicon = self.network.lexicon
        by_row = self.embeddings.new_zeros(len(states), len(self.embeddings))
        for places in _by_length(states):
            by_row[places] = self._row_probs([states[n] for n in places])
        by_row[:, BOS] = 0
        return take(by_row.T, lexicon.word_rows).T * lexicon.log_shares.exp()

    def _stepped(self, state: Prefix, word: int, log_prob: float) -> tuple[float, int, Prefix]:
        if word == BOS:
            return IMPOSSIBLE, 1, self.start(True)
        after = self.start(True) if word == EOS else Prefix(self.owner, (*state.words, word), state)
        return log_prob, len(state.words) + 1, after

    def _read_all(self, states: Iterable[Prefix]) -> None:
        """Give a `reading` to each that lacks one, and first to its own prefixes."""
        fresh = (p for s in states if s.reading is None for p in s.chain() if p.reading is None)
        unread = list({id(prefix): prefix for prefix in fresh}.values())
        for places in _by_length(unread):
            prefixes = [unread[n] for n in places]
            for prefix, *fields in zip(prefixes, *self._read(prefixes), strict=True):
                # Copies, since a view would keep alive the tensors of its whole batch.
                prefix.reading = Reading(*map(Tensor.clone, fields))

    def _read(self, prefixes: list[Prefix]) -> Reading:
        """Their readings, as a batch."""
        network, count = self.network, len(prefixes)
        earlier = [prefix.previous for prefix in prefixes if prefix.previous]
        words = [prefix.words[-1] for prefix in prefixes]
        memory = self.embeddings.new_zeros(count, 2 * self.embeddings.shape[1])
        if earlier:
            memory = torch.stack([prefix.reading.memory for prefix in earlier])
        own, memory = network.step(self.embeddings, torch.tensor(words, device=self.device), memory)
        features, stacks = torch.cat(own, 1), Stacks.at_start(count, self.device)
        top = stacks.top
        if earlier and network.head:
            readings = _readings(earlier)
            before = torch.stack([r.features for r in readings]).unflatten(0, (count, -1))
            hidden = network.hidden(*self._pairs(torch.cat([before, features[:, None]], 1)))
            reduce, left = network.decisions(hidden).unflatten(0, (count, -1)).unbind(2)
            under = pad_sequence([r.under for r in readings], batch_first=True).mT
            stacks = Stacks(under.reshape(count, -1, under.shape[2]), self._draw(earlier, words)[1])
            stacks = stacks.push(stacks.pop(left[:, :-1], stacks.top).top)
            top = stacks.pop(reduce, stacks.top).top
        return Reading(features, memory, stacks.under[:, -2:].mT, top)

    def _draw(self, prefixes: list[Prefix], words: list[int]) -> tuple[Tensor, Tensor]:
        """`stacks.draw`, of a word after each prefix."""
        top, (features, tops, lasts), ends = self._tops(prefixes)
        following = torch.tensor(words, device=self.device).repeat_interleave(top.shape[1] // 2)
        log_words = self.network.draw(self.output, features, tops, lasts, following, ends)
        return draw(top, log_words.view(len(prefixes), -1))

    def _row_probs(self, prefixes: list[Prefix]) -> Tensor:
        """[prefixes, rows]: Σ_top P(top) · p(row | top)."""
        top, (features, tops, lasts), ends = self._tops(prefixes)
        chances = top.view(-1, 2).sum(1).to(self.embeddings)
        owners, drawing = tops // (top.shape[1] // 2), chances * ~ends
        total = chances.new_zeros(len(prefixes), len(self.embeddings))
        for n in drawing.nonzero()[:, 0].split(max(1, SOFTMAX_CELLS // len(self.embeddings))):
            probs = self.output.distributions(self.network.predictors(features, tops[n], lasts[n]))
            total.index_add_(0, owners[n], probs.exp_().mul_(drawing[n, None]))
        if self.network.head:
            total[:, EOS] = (chances * ends).view(len(prefixes), -1).sum(1)
        return total

    def _tops(self, prefixes: list[Prefix]) -> tuple[Tensor, Pairs, Tensor]:
        """[prefixes, nodes] chances to draw the next word; their pairs; and which of those `ends`.

        Without trees there is one top, the last word.
        """
        head, count = self.network.head, len(prefixes)
        readings = _readings(prefixes) if head else [prefix.reading for prefix in prefixes]
        features = torch.stack([reading.features for reading in readings]).unflatten(0, (count, -1))
        pairs, positions = self._pairs(features), features.shape[1]
        ends = (pairs[1] % positions == 0) & (positions > 1)
        return torch.stack([prefix.reading.top for prefix in prefixes]), pairs, ends

    def _pairs(self, features: Tensor) -> Pairs:
        """From [prefixes, positions, _]: each position as the top, paired with the last."""
        count, positions, _ = features.shape
        tops = torch.arange(count * positions, device=self.device)
        parts = features.flatten(0, 1).split(self.network.feature_sizes, 1)
        return Features(*parts), tops, tops - tops % positions + positions - 1


def _readings(prefixes: list[Prefix]) -> list[Reading]:
    """Of every position of each prefix, end to end."""
    return [shorter.reading for prefix in prefixes for shorter in prefix.chain()]


def _by_length(prefixes: Sequence[Prefix]) -> list[list[int]]:
    """Their places in groups of one length, the shortest first."""
    groups = defaultdict(list)
    for place, prefix in enumerate(prefixes):
        groups[len(prefix.words)].append(place)
    return [groups[length] for length in sorted(groups)]
