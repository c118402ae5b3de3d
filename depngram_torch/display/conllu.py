"""Trees as CoNLL-U that Universal Dependencies' validator passes at level 2."""

from collections import Counter
from unicodedata import normalize

from depngram_torch.diagrams.text import scientific, why_unparsed
from depngram_torch.display.blocks import block_of, without_misc
from depngram_torch.io.conllu import SENT_ID, ConlluSentence, Row
from depngram_torch.text.preprocessing import Preprocessing, is_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, with_given_heads


class ConlluWriter:
    """Formats the entries of one file, in which no `sent_id` may stand twice.

    `in_order` says that each entry will follow the sentence that it followed in the input.
    """

    def __init__(self, preprocessing: Preprocessing, in_order: bool = True) -> None:
        self.preprocessing = preprocessing
        self.in_order = in_order
        self._uses: Counter[str] = Counter()  # of each sent_id
        self._sent_id = ""  # of the latest sentence, which may have several trees
        self._enhanced: bool | None = None  # whether the file has DEPS: all sentences must, or none

    def entry(self, tree: Tree, sentence: Sentence, keep: bool = False) -> str:
        """One block and its closing blank line. Without a parse, HEAD and DEPREL are `_`.

        With `keep`, the sentence's tags, heads and labels stay, and only `_` is filled.
        """
        block = block_of(sentence, self.preprocessing)
        read = words = block.words
        if len(sentence) < len(read):
            read = [words[number - 1] for number in sentence.kept or ()]
        is_complete = keep and all("_" not in (row.head, row.deprel) for row in block.words)
        if not keep:
            for row in block.words:
                row.head = row.deprel = "_"
        self._write_tags(tree, read, block.words, keep)
        # Marks alone leave a model that drops them nothing to parse, but they have a tree.
        is_parsed = bool(tree.heads or (block.words and not read))
        if is_parsed:
            _write_links(tree, read, block.words)
            _write_figures(tree, read)
        if sentence.block:
            self._write_enhanced(block, is_complete)
        if not self.in_order:  # the next entry may start a paragraph, which needs a space before it
            for row in list(block.tokens())[-1:]:
                row.misc = without_misc(row.misc, ("SpaceAfter",))
        notes = _notes(tree) if is_parsed else [f"# unparsed = {why_unparsed(tree)}"]
        lines = [*self._comments(block, tree, sentence), *notes, *map(str, block.rows)]
        return normalize("NFC", "\n".join(lines) + "\n\n")

    def _comments(self, block: ConlluSentence, tree: Tree, sentence: Sentence) -> list[str]:
        comments = block.comments
        if (tree.number or 1) == 1:
            if not sentence.block and block.sent_id not in self._uses:
                self._uses.clear()  # line numbers only rise, so memory need not
            self._sent_id = self._unique("_".join(str(block.sent_id).split()))
        else:
            comments = [comment for comment in comments if "parallel_id" not in comment[:14]]
        sent_id = f"{self._sent_id}-{tree.number}" if tree.number else self._sent_id
        return [f"# sent_id = {sent_id}" if SENT_ID.match(x) else x for x in comments]

    def _unique(self, wanted: str) -> str:
        """7 at first, then 7.2, 7.3 and so on."""
        sent_id = wanted
        while sent_id in self._uses:
            self._uses[wanted] += 1
            sent_id = f"{wanted}.{self._uses[wanted]}"
        self._uses[sent_id] = 1
        return sent_id

    def _write_tags(self, tree: Tree, read: list[Row], words: list[Row], keep: bool) -> None:
        column = self.preprocessing.tag_column
        # A model that reads a tag column has not predicted it.
        replaces = not keep and self.preprocessing.column in ("form", "lemma")
        for row, tag in zip(read, tree.tags or (), strict=False):
            if replaces or getattr(row, column) == "_":
                setattr(row, column, tag)
        # The format forbids an empty UPOS, and X is its tag for a word of no known class.
        for row in words:
            if row.upos == "_":
                row.upos = "PUNCT" if is_punctuation(row.form, row.xpos) else "X"

    def _write_enhanced(self, block: ConlluSentence, is_complete: bool) -> None:
        """The input's enhanced graph belongs to its old tree, so DEPS repeats the new one."""
        if self._enhanced is None:
            self._enhanced = any(row.deps != "_" or "." in row.id for row in block.rows)
        if is_complete and all((row.deps != "_") == self._enhanced for row in block.words):
            return
        for row in block.words:
            has_link = self._enhanced and "_" not in (row.head, row.deprel)
            row.deps = f"{row.head}:{row.deprel}" if has_link else "_"
        root = next((f"{row.id}:dep" for row in block.words if row.head == "0"), "_")
        for empty_node in block.empty_nodes:
            empty_node.deps = root
            if not self._enhanced:
                block.rows.remove(empty_node)


def _write_links(tree: Tree, read: list[Row], words: list[Row]) -> None:
    """Fills HEAD and DEPREL where they are `_`. `read` are the words that the model saw."""
    heads = tree.heads
    if len(read) < len(words):  # dropped punctuation hangs from the root word
        numbers = [0, *(int(row.id) for row in read)]
        root = numbers[heads.index(0) + 1] if heads else 1
        found = {number: numbers[head] for number, head in zip(numbers[1:], heads, strict=True)}
        heads = [found.get(n, 0 if n == root else root) for n in range(1, len(words) + 1)]
        given = [NO_HEAD if row.head == "_" else int(row.head) for row in words]
        heads = with_given_heads(heads, given)
    for row, head in zip(words, heads, strict=True):
        row.head = str(head)
    for row, label, head in zip(read, tree.labels or (), tree.heads, strict=False):
        if row.deprel == "_" and (head == 0) == (row.head == "0"):
            row.deprel = label
    for row in words:
        if row.deprel == "_":
            is_mark = is_punctuation(row.form, row.xpos if row.upos == "X" else row.upos)
            row.deprel = "root" if row.head == "0" else "punct" if is_mark else "dep"


def _write_figures(tree: Tree, read: list[Row]) -> None:
    known = {
        "LinkProb=%.4g": tree.link_probs,
        "Posterior=%.4f": tree.posteriors,
        "Class=%d": tree.classes,
    }
    columns = {pattern: values for pattern, values in known.items() if values}
    figures = map("|".join(columns).__mod__, zip(*columns.values(), strict=True))
    for row, misc in zip(read, figures, strict=False):
        row.misc = misc if row.misc == "_" else f"{row.misc}|{misc}"


def _notes(tree: Tree) -> list[str]:
    if not tree.heads:
        return []
    notes = [
        f"# tree_log_prob = {tree.log_prob:.4f}",
        f"# sentence_log_prob = {tree.sentence_log_prob:.4f}",
    ]
    if tree.posteriors:
        notes.append(f"# confidence = {tree.confidence:.4f}")
    if tree.number:
        share = scientific(min(tree.log_prob - tree.sentence_log_prob, 0.0))
        notes += [f"# tree = {tree.number}", f"# tree_posterior = {share}"]
    return notes
