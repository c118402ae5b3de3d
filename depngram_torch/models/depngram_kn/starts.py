"""Scores for links, whose posteriors are where EM starts."""

import torch
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.models.dependency.charted import off_tree
from depngram_torch.models.dependency.shapes import Chains
from depngram_torch.models.depngram_kn.model import Init
from depngram_torch.text.batches import Batch
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.sentence import Sentence

CHAIN_BONUS = 6.0  # nats for each link of the chain; chosen on dev, where 2 to 4 did worse
# Finite, so that a tree that crosses, or breaks the direction, gives its nearest allowed ones.
WRONG_LINK = -12.0


def start_scores(init: Init, chains: Chains, batch: Batch) -> Tensor:
    """[factors, batch]"""
    dependent, head = chains.dependent, chains.head
    between_words = (dependent > 0) & (head > 0)
    if init == "trees":
        return WRONG_LINK * off_tree(chains, batch["heads"], batch.lengths)
    if init == "chain":  # the tree on which the model is an ordinary N-gram model
        step = -1 if chains.grammar.direction == "left" else 1
        scores = CHAIN_BONUS * (between_words & (dependent - head == step))
    elif init == "harmonic":  # Klein & Manning's: a link weighs 1 / its length
        scores = torch.where(between_words, -(dependent - head).abs().log(), 0)
    else:
        scores = torch.zeros_like(dependent)
    return scores[:, None].expand(-1, len(batch.rows))


def given_heads(sentences: list[Sentence], lengths: Tensor) -> Corpus:
    heads: list[int] = []
    for sentence in sentences:
        if sentence.heads is None:
            raise UserError(
                f"model.init=trees needs heads, and data.train has none at line {sentence.line}; "
                "give a CoNLL-U file with trees, or use model.init=uniform."
            )
        heads += sentence.heads
    return Corpus(torch.tensor(heads), lengths)
