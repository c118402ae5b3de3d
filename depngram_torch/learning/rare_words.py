"""Words too rare to learn a vector of their own share one with those that end alike."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS, UNK
from depngram_torch.runtime.indexing import total_by

RARE_COUNT = 2  # a word seen at most this often is rare,
NEVER_RARE = 1000  # unless it is among the commonest of a small corpus
ENDINGS = (3, 2, 1)  # in characters: a rare word goes by the longest that enough others have
FEWEST_SHARERS = 20
UNSEEN_COUNT = 0.5  # within its row, a word that was never seen counts as this much


def word_counts(corpus: Corpus, vocabulary_size: int) -> Tensor:
    """[vocabulary], with a `</s>` for each sentence."""
    counts = corpus.ids.bincount(minlength=vocabulary_size)
    counts[EOS] = len(corpus)
    return counts


def shared_rows(words: Sequence[str], counts: Tensor) -> tuple[Tensor, Tensor]:
    """[vocabulary]: each word's row of the embeddings, and ln p(word | row).

    The rows of `<unk>`, `<s>` and `</s>` are their ids; the rest follow, the commonest first. Rare
    words with no common ending share the row of `<unk>`, which so learns to stand for a new word.
    """
    ranks = counts.argsort(descending=True, stable=True).argsort()
    rare = (counts == 0) | ((counts <= RARE_COUNT) & (ranks >= NEVER_RARE))
    rare[: EOS + 1] = False
    groups, left = torch.arange(len(words)), rare.nonzero()[:, 0].tolist()
    groups[rare] = UNK
    for length in ENDINGS:
        sharers = Counter(words[word][-length:] for word in left)
        found = [word for word in left if sharers[words[word][-length:]] >= FEWEST_SHARERS]
        first: dict[str, int] = {}
        leaders = [first.setdefault(words[word][-length:], word) for word in found]
        groups[found] = torch.tensor(leaders, dtype=torch.long)
        left = sorted(set(left) - set(found))

    used, groups = groups.unique(return_inverse=True)
    weights = counts.double().clamp(min=UNSEEN_COUNT)
    totals = total_by(groups, weights, len(used))
    priority = totals.index_fill(0, torch.tensor([UNK, BOS, EOS]), torch.inf)
    rows = priority.argsort(descending=True, stable=True).argsort()
    return rows[groups], (weights / totals[groups]).log()
