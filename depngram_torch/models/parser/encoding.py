"""Sentences as the parser reads them: features for each token, and padded batches of tokens."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import bucket
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.learning.classifier import hashed
from depngram_torch.models.dmv import LEAN, DmvModel, likely_heads
from depngram_torch.models.parser.pretrained import Encoder
from depngram_torch.models.parser.spelling import spelling_features
from depngram_torch.models.parser.universal import UPOS, guess_upos
from depngram_torch.models.parser.vectors import WordVectors
from depngram_torch.runtime.indexing import take
from depngram_torch.text.sentence import Sentence

ROOT, END = 0, 1  # the rows that come before the tokens' in every table of a text
DMV_HEADS = 6  # for each token
CLASS_FEATURES = 5  # of `dmv`'s members, which are repeated if there are fewer
MOST_ARCS = 60_000  # in a batch


@dataclass(frozen=True)
class EncodedText:
    """On the CPU. Each table has a row for `ROOT`, one for `END`, and one for each token."""

    corpus: Corpus  # whose ids are the tokens' rows
    log_probs: Tensor  # [sentences]: `dmv`'s scores
    features: dict[str, Tensor]  # hashed keys
    is_word: Tensor  # false for punctuation
    guessed_upos: Tensor
    vectors: Tensor
    relatives: Tensor  # the mean vectors of words that are spelt alike
    roles: Tensor
    dmv_heads: Tensor  # [rows, DMV_HEADS]
    dmv_posteriors: Tensor
    pretrained: Tensor  # the encoder's vectors; without one they have no dimensions

    @classmethod
    def of(
        cls,
        sentences: Sequence[Sentence],
        dmv: DmvModel,
        word_vectors: WordVectors,
        encoder: Encoder | None = None,
    ) -> Self:
        text, heads, posteriors, log_probs = likely_heads(dmv, sentences, DMV_HEADS)
        own = Vocabulary.count(sentence.tokens for sentence in sentences)
        corpus, lexicon = own.encode_sentences(sentences), dmv.lexicon
        spelling = spelling_features(own.words, lexicon.spellings.stem_length)
        features = {name: take(keys, corpus.ids) for name, keys in spelling.items()}
        is_first = torch.zeros_like(corpus.ids).index_fill_(0, corpus.starts, 1)
        features["shape"] = hashed(features["shape"], is_first)
        features["capitalised"] = take(lexicon.capitalised, text.types).long()
        features["frequency"] = take(lexicon.counts, text.types).clamp(min=1).log2().long()
        for member in range(max(CLASS_FEATURES, len(lexicon.sizes))):
            features[f"class{member}"] = text.token_classes[member % len(lexicon.sizes)]
        roles = text.token_roles.clone()
        roles[:, LEAN] = roles[:, LEAN].clamp(-4, 4) / 4
        pretrained = encoder.encode([s.words for s in sentences]) if encoder else roles[:, :0]
        tables = (*word_vectors.look_up(text.types, features), roles, heads, posteriors, pretrained)
        edges = torch.tensor([ROOT, END])
        return cls(
            Corpus(torch.arange(corpus.words) + 2, corpus.lengths),
            log_probs,
            {name: torch.cat([edges, keys + 2]) for name, keys in features.items()},
            pad(text.is_word, (2, 0)),
            torch.cat([torch.tensor([UPOS["ROOT"], UPOS["END"]]), guess_upos(text)]),
            *(pad(table, (0, 0, 2, 0)) for table in tables),
        )

    def batches(self, rows: Tensor, words: int) -> list["TokenBatch"]:
        """The sentences numbered `rows`, bucketed by length, about `words` to a batch."""

        def capacity(length: int) -> int:
            return max(1, min(words // length, MOST_ARCS // length**2))

        return [
            TokenBatch(self, batch.rows, batch.lengths)
            for batch in bucket(self.corpus.lengths, rows, capacity, fill=0.7)
        ]


@dataclass(frozen=True)
class TokenBatch:
    """Sentences laid out as for the chart: [batch, n + 1], with the root at position 0."""

    text: EncodedText
    rows: Tensor  # [batch]: the sentences' numbers in `text`
    lengths: Tensor

    @cached_property
    def tokens(self) -> Tensor:
        """Each position's row in the text's tables. The padding is `END`."""
        return pad(self.text.corpus.padded(self.rows, END).T, (1, 0), value=ROOT).contiguous()

    @cached_property
    def mask(self) -> Tensor:
        """False at the root and in the padding."""
        return self.tokens > END

    def at(self, table: Tensor, offset: int = 0) -> Tensor:
        """Each position's row of `table`; or that of the position `offset` to its right."""
        return take(table, shifted(self.tokens, offset, END))

    def feature(self, name: str, offset: int = 0) -> Tensor:
        return self.at(self.text.features[name], offset)

    def dmv_posteriors(self) -> Tensor:
        """[batch, dependent, head]."""
        heads, posteriors = self.at(self.text.dmv_heads), self.at(self.text.dmv_posteriors)
        size = self.tokens.shape[1]
        return torch.zeros(len(self.rows), size, size).scatter_add_(2, heads, posteriors)


def shifted(values: Tensor, offset: int, fill: int) -> Tensor:
    """[batch, positions]: the value `offset` to the right of each position."""
    return pad(values, (-offset, offset), value=fill) if offset else values
