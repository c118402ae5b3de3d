"""Punctuation put back into a tree over the words.

A mark between two words depends on the dependent of the shortest link that passes over it: so a
comma goes with the clause or conjunct that it sets off. A mark before the first word or after the
last depends on the root word. The tree stays projective, and no mark is a head unless the sentence
has no word: then the first mark heads the others.
"""

import torch
from torch import Tensor

from depngram_torch.counts.keys import with_missing
from depngram_torch.models.dmv.lexicon import ClassedText
from depngram_torch.runtime.indexing import take


def hosts(heads: Tensor, lengths: Tensor) -> Tensor:
    """[words, batch]: the word that takes a mark after each word, from [words, batch] heads."""
    places = torch.arange(1, len(heads) + 1, device=heads.device)[:, None]
    gaps = places[:, None]  # [gap, dependent, batch]
    passes = (heads.minimum(places) <= gaps) & (gaps < heads.maximum(places))
    # The root's link passes over every gap, and is the longest.
    is_root, longest = heads == 0, len(heads)
    widths = torch.where(is_root, longest, (heads - places).abs())
    usable = (passes | is_root) & (places <= lengths)
    return widths.where(usable, longest + 1).argmin(1) + 1


def with_marks(
    text: ClassedText, heads: Tensor, hosts: Tensor, posteriors: Tensor
) -> tuple[Tensor, Tensor]:
    """Each token's head and posterior, from each word's. A mark repeats its head's posterior."""
    sentence = torch.repeat_interleave(text.token_lengths)
    token_starts = text.token_lengths.cumsum(0) - text.token_lengths
    places = torch.arange(1, len(sentence) + 1) - take(token_starts, sentence)
    first = take(text.lengths.cumsum(0) - text.lengths, sentence)  # its sentence's first word
    latest = text.is_word.cumsum(0) - 1  # the token itself, or the word before it
    # Marks before the first word go where those after the last do.
    word = torch.where(latest < first, first + take(text.lengths, sentence) - 1, latest)
    no_words = take(text.lengths == 0, sentence)
    word = word.masked_fill(no_words, len(heads))
    own, host = (take(with_missing(values, 0), word) for values in (heads, hosts))
    head = torch.where(text.is_word, own, host)
    target = torch.where(head > 0, first + head - 1, len(heads))
    token_heads = take(with_missing(places[text.is_word], 0), target)
    token_heads += no_words & (places > 1)
    return token_heads, take(with_missing(posteriors, 1), torch.where(text.is_word, word, target))
