"""`corrections=` of the parse task: corrected trees, put in their sentences' places in a text."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from unicodedata import normalize

from depngram_torch.corpus.treebank import read_treebank
from depngram_torch.display.blocks import block_of
from depngram_torch.io.conllu import SENT_ID, ConlluSentence
from depngram_torch.io.files import source_name
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)


@dataclass(slots=True)
class Corrected(Sentence):
    """A sentence whose given tags, heads and labels are to be kept."""


def with_corrections(
    chunks: Iterable[list[Sentence]], paths: Sequence[str], preprocessing: Preprocessing
) -> Iterator[list[Sentence]]:
    """Replaces each sentence that has a corrected tree. Of several, the last one counts."""
    trees: dict[str, Sentence] = {}
    unused: dict[str, str] = {}  # the file and line of each tree that has no place yet
    for path in paths:
        for tree in read_treebank(path, preprocessing):
            spelling = _spelling(block_of(tree, preprocessing))
            trees[spelling], unused[spelling] = tree, f"{source_name(path)}, line {tree.line}"

    def corrected(sentence: Sentence) -> Sentence:
        block = block_of(sentence, preprocessing)
        if (tree := trees.get(spelling := _spelling(block))) is None:
            return sentence
        unused.pop(spelling, None)
        own = Corrected(**{field.name: getattr(tree, field.name) for field in fields(tree)})
        own.line, own.block = sentence.line, block_of(tree, preprocessing)
        others = (line for line in own.block.comments if not SENT_ID.match(line))
        own.block.comments = [f"# sent_id = {block.sent_id}", *others]
        return own

    yield from (list(map(corrected, chunk)) for chunk in chunks)
    if unused:
        first, *others = unused.values()
        more = f", like {len(others):,} more" if others else ""
        logger.warning(
            f"{first}: this corrected tree spells no sentence of the input, and is left out{more}. "
            "Add its sentence to the input, or spell the two alike."
        )


def _spelling(block: ConlluSentence) -> str:
    """Without spaces, since a correction may split or join words."""
    return normalize("NFC", "".join("".join(row.form for row in block.tokens()).split()))
