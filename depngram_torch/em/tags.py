"""Batches and EM for tokens that list their possible tags, such as `NOUN/VERB`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain

import torch
from torch import Tensor

from depngram_torch.chart.forest import Forest
from depngram_torch.chart.planned.plan import Plan, plan_for
from depngram_torch.chart.planned.projective import ROOT, Direction
from depngram_torch.chart.planned.tagged import Tagged
from depngram_torch.corpus.vocabulary import BOS, EOS, SPECIALS, Vocabulary
from depngram_torch.counts.sharded import Shard
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.indexing import make_batches
from depngram_torch.em.ngram_index import index_ngrams
from depngram_torch.em.steps import Em
from depngram_torch.errors import UserError
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take, total_by
from depngram_torch.text.sentence import Sentence

NO_TAG = BOS  # fills a word's list up to the longest; text never yields it
MOST_TERMS = 30_000_000  # in one sentence's chart


def tags_of(token: str, separator: str) -> list[str]:
    return [tag for tag in token.split(separator) if tag] or [token]


class TaggedText:
    """Sentences, with each token's tags as ids of `vocabulary`."""

    def __init__(
        self, sentences: Sequence[Sentence], vocabulary: Vocabulary, separator: str
    ) -> None:
        types = Vocabulary(dict.fromkeys(chain.from_iterable(s.tokens for s in sentences)))
        self.sentences, self.corpus = sentences, types.encode_sentences(sentences)
        listed = [[special] for special in range(len(SPECIALS))]
        for token in types.words[len(SPECIALS) :]:
            ids = [vocabulary.id(tag) for tag in tags_of(token, separator)]
            listed.append([NO_TAG if tag in ids[:n] else tag for n, tag in enumerate(ids)])
        most = max(map(len, listed))
        self.tags = torch.tensor(
            [ids + [NO_TAG] * (most - len(ids)) for ids in listed]
        )  # [types, _]
        counts = torch.tensor(list(map(len, listed)))[self.corpus.ids]
        owners = torch.arange(len(self.corpus)).repeat_interleave(self.corpus.lengths)
        # [sentences]: the most tags that any of its words has
        self.most = torch.ones_like(self.corpus.lengths).scatter_reduce_(0, owners, counts, "amax")

    def batches(
        self, rows: Tensor, direction: Direction, device: torch.device
    ) -> list[IndexedBatch]:
        """Their `tokens` are [length + 2, tags, batch]."""
        batches = []
        for tags in self.most[rows].unique().tolist():
            grammar = partial(Tagged, tags=tags, direction=direction)
            alike = rows[self.most[rows] == tags]
            for batch in make_batches(self.corpus, alike, grammar, device):
                if grammar(batch.length).term_estimate() > MOST_TERMS:
                    sentence = self.sentences[int(batch.rows[0])]
                    raise UserError(
                        f"The sentence at line {sentence.line} has {len(sentence)} words with up to"
                        f" {tags} tags each, too many for one chart; split it, list fewer tags,"
                        " or in training lower data.max_length."
                    )
                tokens = self.tags[batch.tokens, :tags]
                batches.append(replace(batch, tokens=tokens.mT.contiguous()))
        return batches


@dataclass(frozen=True)
class TaggedFactors:
    """Each factor p(b | a, side) of a tagged chart. All tensors are [factors]."""

    grammar: Tagged
    head: Tensor  # positions
    dependent: Tensor
    tagged_head: Tensor  # position * tags + tag
    tagged_dependent: Tensor

    @property
    def plan(self) -> Plan:
        return plan_for(self.grammar, self.head.device)

    def events(self, tokens: Tensor) -> tuple[list[Tensor], Tensor]:
        """The history (side, head's tag) and the dependent's tag, as [factors, batch]."""
        sides = torch.where(self.head == 0, ROOT, 1 + (self.dependent > self.head))
        heads, tags = (
            take(tokens.flatten(0, 1), at) for at in (self.tagged_head, self.tagged_dependent)
        )
        return [sides[:, None], heads], tags


@dataclass(frozen=True)
class TaggedForest(Forest):
    """A forest whose `choices` give each word's tag, as an index into its possible tags."""

    factors: TaggedFactors

    def _choices(self, used: Tensor) -> Tensor:
        size = self._size * self.factors.grammar.tags
        counts = total_by(self.factors.tagged_dependent, used, size)
        return counts.unflatten(0, (self._size, -1)).argmax(1)


def tagged_factors(batch: IndexedBatch, direction: Direction) -> TaggedFactors:
    return _factors(Tagged(batch.length, batch.tokens.shape[1], direction), batch.tokens.device)


@lru_cache(maxsize=128)
def _factors(grammar: Tagged, device: torch.device) -> TaggedFactors:
    with torch.inference_mode(False):
        heads, words = grammar.describe(plan_for(grammar, device).factors.to(device))
        return TaggedFactors(grammar, heads // grammar.tags, words // grammar.tags, heads, words)


def tagged_em(
    text: TaggedText, size: int, direction: Direction, runtime: Runtime
) -> tuple[CountTable, Em]:
    """EM with the tags hidden too: a link's count is Lee & Choi's α^l β^l / P(S), by tags."""
    device, ranks = runtime.device, runtime.ranks
    contexts = [torch.arange(count, device=device) for count in (1, 3, 3 * size)]
    table = CountTable(size, contexts, [contexts[0][:0], contexts[0][:0]])

    def keys_of(batch: IndexedBatch) -> Tensor:
        (sides, heads), tags = tagged_factors(batch, direction).events(batch.tokens)
        keys = table.key(table.key(sides, heads), tags)
        no_head = (heads == NO_TAG) | ((heads == EOS) & (sides != ROOT))
        return keys.masked_fill_(no_head | (tags == NO_TAG) | (tags == EOS), -1)

    batches = text.batches(ranks.share(len(text.corpus)), direction, device)
    keys, indexed = index_ngrams(batches, keys_of, runtime, of_all_ranks=True)
    table.events.append(keys)
    factors = partial(tagged_factors, direction=direction)
    return table, Em(indexed, Shard.whole(table, ranks), factors, runtime)
