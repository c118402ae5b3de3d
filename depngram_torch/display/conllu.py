"""Trees as CoNLL-U that Universal Dependencies' validator passes at level 2."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from unicodedata import normalize

from depngram_torch.corpus.keeping import WORD_COLUMNS
from depngram_torch.corpus.slips import UD_TAGS
from depngram_torch.corpus.unchecked import CHECKED, draft_checksum
from depngram_torch.diagrams.text import why_unparsed
from depngram_torch.display.blocks import block_of, set_aside
from depngram_torch.display.scores import add_scores
from depngram_torch.io.conll import NAMES
from depngram_torch.io.conllu import SENT_ID, ConlluSentence, Row
from depngram_torch.text.preprocessing import Preprocessing, is_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, with_given_heads

UD_VALUE = "[A-Z0-9][A-Za-z0-9]*"
UD_FEATURE = re.compile(rf"[A-Z][A-Za-z0-9]*(\[[a-z0-9]+\])?={UD_VALUE}(,{UD_VALUE})*")


class ConlluWriter:
    """Formats the entries of one file, in which no `sent_id` may stand twice.

    `in_order` says that each entry will follow the sentence that it followed in the input.
    With `clean`, no scores are written.
    """

    def __init__(
        self, preprocessing: Preprocessing, in_order: bool = True, clean: bool = False
    ) -> None:
        self.preprocessing = preprocessing
        self.in_order = in_order
        self.clean = clean
        self._uses: Counter[str] = Counter()  # of each sent_id
        self._coming_ids: set[str | None] = set()
        self._sent_id = ""  # of the latest sentence, which may have several trees
        self._enhanced = False  # whether the file has DEPS: all sentences must, or none
        self._extra_columns: list[str] | None = None  # of CoNLL-U Plus; None before `expect`

    def expect(self, sentences: Iterable[Sentence]) -> str:
        """Takes note of the coming sentences. Returns the header that the file needs, once."""
        blocks = [sentence.block for sentence in sentences if sentence.block]
        self._coming_ids = {block.sent_id for block in blocks}
        self._enhanced |= any(_is_enhanced(block) for block in blocks)
        if self._extra_columns is not None:
            return ""
        headers = dict.fromkeys(block.header for block in blocks)
        names = dict.fromkeys(name for header in headers for name in header)
        self._extra_columns = [name for name in names if name.upper() not in NAMES]
        if not self._extra_columns and NAMES not in headers:
            return ""
        return f"# global.columns = {' '.join([*NAMES, *self._extra_columns])}\n"

    def entry(
        self, tree: Tree, sentence: Sentence, keep: Collection[str] = (), is_draft: bool = False
    ) -> str:
        """One block and its closing blank line.

        In the columns to `keep`, only `_` is filled; in the others, what the tree has replaces
        what the sentence had. Without a parse, HEAD and DEPREL are `_` unless they are kept.
        """
        block = block_of(sentence, self.preprocessing)
        read = words = block.words
        if len(sentence) < len(words):
            read = [words[number - 1] for number in sentence.kept or ()]
        old_links = _links(words, keep)
        for column in {"head", "deprel"}.difference(keep):
            for row in words:
                setattr(row, column, "_")
        is_foreign = bool(sentence.block and not sentence.block.is_conllu)
        if is_foreign and "upos" not in keep:
            _move_foreign_tags(words)
        self._write_words(tree, read, words, keep)
        if is_foreign:
            _move_foreign_features(words)
        # Marks alone leave a model that drops them nothing to parse, but they have a tree.
        is_parsed = bool(tree.heads or (words and not read))
        if is_parsed:
            _write_links(tree, read, words)
        self._enhanced |= _is_enhanced(block)
        if self._enhanced:
            _write_enhanced(block, has_new_tree=_links(words, keep) != old_links)
        if not self.in_order:  # the next entry may start a paragraph, which needs a space before it
            for row in list(block.tokens())[-1:]:
                row.space_after = True
        self._write_sent_id(block, tree, sentence)
        if "head" not in keep:  # the tree that was checked is gone
            block.comments = [set_aside(x) if CHECKED.match(x) else x for x in block.comments]
        if not is_parsed:
            block.comments.append(f"# unparsed = {why_unparsed(tree)}")
        if tree.heads and not self.clean:
            add_scores(block, tree, read)
        if is_draft and words and not self.clean:
            block.comments.append(f"# draft_checksum = {draft_checksum(block)}")
        lines = [*block.comments, *map(self._line, block.rows)]
        return normalize("NFC", "\n".join(lines) + "\n\n")

    def _line(self, row: Row) -> str:
        if not (row.extra or self._extra_columns):
            return str(row)
        extra = dict(row.extra or {})
        cells = [extra.pop(name, "_") for name in self._extra_columns or ()]
        row.add_attributes(extra)  # those that the header lacks
        return "\t".join([str(row), *cells])

    def _write_sent_id(self, block: ConlluSentence, tree: Tree, sentence: Sentence) -> None:
        """A sentence's own id stays as it was typed, if it is valid and the first of its name."""
        if (tree.number or 1) == 1:
            wanted = "_".join(str(block.sent_id).split())
            is_own = bool(sentence.block and sentence.block.sent_id)
            if not (sentence.block or self._coming_ids or wanted in self._uses):
                self._uses.clear()  # line numbers only rise, so memory need not
            self._sent_id = self._unique(wanted, () if is_own else self._coming_ids)
        else:
            block.comments = [x for x in block.comments if "parallel_id" not in x[:14]]
        sent_id = f"{self._sent_id}-{tree.number}" if tree.number else self._sent_id
        for number, comment in enumerate(block.comments):
            if (found := SENT_ID.match(comment)) and (found[1] != sent_id or "=" not in comment):
                block.comments[number] = f"# sent_id = {sent_id}"

    def _unique(self, wanted: str, reserved: Collection[str | None]) -> str:
        """7 at first, then 7.2, 7.3 and so on."""
        sent_id = wanted
        while sent_id in self._uses or sent_id in reserved:
            copies = self._uses[f"{wanted} copies"] = self._uses[f"{wanted} copies"] + 1
            sent_id, reserved = f"{wanted}.{copies + 1}", self._coming_ids
        self._uses[sent_id] = 1
        return sent_id

    def _write_words(
        self, tree: Tree, read: list[Row], words: list[Row], keep: Collection[str]
    ) -> None:
        """LEMMA, UPOS, XPOS and FEATS."""
        source, tag_column = self.preprocessing.column, self.preprocessing.tag_column
        # A model has not predicted the column that it reads, nor its tags if it reads tags.
        keep = {*keep, source, *([tag_column] if source in ("upos", "xpos") else [])}
        for column, name in (WORD_COLUMNS | {tag_column: "tags"}).items():
            for row, value in zip(read, getattr(tree, name) or (), strict=False):
                if column not in keep or getattr(row, column) == "_":
                    setattr(row, column, value)
        # The format forbids an empty UPOS, and X is its tag for a word of no known class.
        for row in words:
            if row.upos == "_":
                row.upos = "PUNCT" if is_punctuation(row.form, row.xpos) else "X"


def _is_enhanced(block: ConlluSentence) -> bool:
    return any(row.deps != "_" or "." in row.id for row in block.rows)


def _links(words: list[Row], keep: Collection[str]) -> list[tuple[str, str]]:
    """What must stay the same for the enhanced graph to hold."""
    return [(row.head, "" if "head" in keep else row.deprel) for row in words]


def _write_enhanced(block: ConlluSentence, has_new_tree: bool) -> None:
    """DEPS repeats the tree where it is empty, or belongs to a tree that was replaced."""
    root = next((f"{row.id}:dep" for row in block.words if row.head == "0"), "_")
    for row in block.words:
        if has_new_tree or row.deps == "_":
            row.deps = "_" if "_" in (row.head, row.deprel) else f"{row.head}:{row.deprel}"
    for row in block.empty_nodes:
        if has_new_tree or row.deps == "_":
            row.deps = root


def _move_foreign_tags(words: list[Row]) -> None:
    """CoNLL-X's coarse tags go to MISC, unless they are UD's."""
    for row in words:
        if row.upos not in UD_TAGS:
            row.add_attributes({"CPOSTAG": row.upos})
            row.upos = "_"


def _move_foreign_features(words: list[Row]) -> None:
    """CoNLL-X's features go to MISC, unless they are spelt as UD's are."""
    for row in words:
        features = row.feats.split("|")
        if all(map(UD_FEATURE.fullmatch, features)):
            row.feats = "|".join(sorted(features, key=str.lower))
        else:
            row.add_attributes({"FEATS": row.feats})
            row.feats = "_"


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
