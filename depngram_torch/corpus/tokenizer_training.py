"""Gives `data.tokenizer=learned` the trees and the raw text that it learns from."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.errors import UserError
from depngram_torch.io.conllu import ConlluSentence, Row
from depngram_torch.text.learned.training import learn_tokenizer
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

MOST_CHUNKS = 500_000  # of the raw text; more would take long, and add little


def with_learned_tokenizer(
    preprocessing: Preprocessing,
    trees: Sequence[Sentence],
    read_text: Callable[[Preprocessing], PackedSentences] | None,
) -> Preprocessing:
    if not trees:
        raise UserError(
            "data.tokenizer=learned learns from the words of data.trees; add those, "
            "or make the first draft with data.tokenizer=punctuation."
        )
    lines: list[str] = []
    if read_text:
        text = read_text(replace(preprocessing, tokenizer="whitespace", drop_punctuation=False))
        sample = text[:: text.word_count // MOST_CHUNKS + 1]
        lines = [s.block.spelt_text() if s.block else " ".join(s.words) for s in sample]
    blocks = [
        tree.block or ConlluSentence(rows=[Row(str(n), w) for n, w in enumerate(tree.words, 1)])
        for tree in trees
    ]
    return replace(preprocessing, learned=learn_tokenizer(blocks, lines).stored())
