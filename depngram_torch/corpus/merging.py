"""Joins what two CoNLL-U versions of one text say, so that nothing of either is lost."""

import re
from collections.abc import Collection, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import accumulate
from unicodedata import normalize

from depngram_torch.corpus.keeping import ALL_COLUMNS
from depngram_torch.corpus.treebank import NO_LABEL, NO_TAG
from depngram_torch.io.conllu import SENT_ID, TEXT, ConlluSentence, Row, comment_name
from depngram_torch.io.tables import unused_name

PLACEHOLDERS = {"upos": NO_TAG, "deprel": NO_LABEL}
SECTION = re.compile(r"#\s*(newdoc|newpar|parallel_id)\b")  # comments that may stand only once


def spelling(block: ConlluSentence) -> str:
    """Without spaces, since a correction may split or join words."""
    return squeezed("".join(row.form for row in block.tokens()))


def squeezed(text: str) -> str:
    return normalize("NFC", "".join(text.split()))


def bare_words(block: ConlluSentence, start: int, end: int) -> ConlluSentence:
    """The tokens of a stretch of the block's `spelling`, with no annotation."""
    forms = [squeezed(row.form) for row in block.tokens()]
    offsets = accumulate(map(len, forms), initial=0)
    cut = (
        form[max(start - at, 0) : max(end - at, 0)]
        for form, at in zip(forms, offsets, strict=False)
    )
    return ConlluSentence(rows=[Row(str(n), form) for n, form in enumerate(filter(None, cut), 1)])


def given_cells(block: ConlluSentence) -> dict[tuple[str, str], str]:
    """By word and column, all but `_` and the placeholders."""
    cells = ((row.id, name, getattr(row, name)) for row in block.words for name in ALL_COLUMNS)
    return {(n, name): x for n, name, x in cells if x not in ("_", PLACEHOLDERS.get(name))}


def contradicts(first: ConlluSentence, second: ConlluSentence) -> bool:
    """Of two versions of one sentence. One with no annotation contradicts nothing."""
    ours, theirs = given_cells(first), given_cells(second)
    differ = any(theirs.get(place, value) != value for place, value in ours.items())
    return bool(ours and theirs) and (differ or _forms(first.words) != _forms(second.words))


def add_comments(block: ConlluSentence, comments: Sequence[str]) -> None:
    """Those that it lacks, but for an id or a text. A second `# note` becomes `# note_2`."""
    taken = set(map(comment_name, block.comments))
    sections = {found[1] for found in map(SECTION.match, block.comments) if found}
    for comment in [comment for comment in comments if comment not in block.comments]:
        name, section = comment_name(comment), SECTION.match(comment)
        if not (
            SENT_ID.match(comment) or TEXT.match(comment) or (section and section[1] in sections)
        ):
            renamed = comment.replace(name, unused_name(name, taken), 1) if name else comment
            block.comments.append(renamed)


def add_cells(
    targets: Sequence[ConlluSentence], sources: Sequence[ConlluSentence], columns: Collection[str]
) -> None:
    """Fills the targets' blanks from `columns` of the sources, which spell about the same text.

    MISC, extra columns and empty nodes always come along, also where words were split or joined.
    """
    (target, *later), (source, *others) = targets, sources
    is_alike = not (later or others) and _forms(target.words) == _forms(source.words)
    links = list(zip(target.words, source.words, strict=True)) if is_alike else []
    columns = set(columns)
    if not links or any("_" != own.head != other.head != "_" for own, other in links):
        columns -= {"head", "deprel"}
    if any(row.feats != "_" for block in targets for row in block.words):
        columns -= {"feats"}  # among features, `_` says that the word has none
    owners = {id(row): block for block in targets for row in block.rows}
    had_empty_nodes = any(block.empty_nodes for block in targets)
    for own, other, is_same in _aligned(_spelt_rows(targets), _spelt_rows(sources)):
        _add_row(own, other, columns if is_same else (), is_same)
        if not had_empty_nodes:
            _add_empty_nodes(owners[id(own)], own, _empty_nodes_after(other, sources))
    is_same_tree = all((a.head, a.deprel) == (b.head, b.deprel) for a, b in links)
    if links and is_same_tree and all(row.deps == "_" for row in target.rows):
        graph = {row.id: row.deps for row in source.rows}
        for row in target.rows:
            row.deps = graph.get(row.id, "_")
    for block in targets:
        block.header = tuple(dict.fromkeys([*source.header, *block.header]))


def _add_row(own: Row, other: Row, columns: Collection[str], is_same: bool) -> None:
    for name in columns:
        if getattr(own, name) in ("_", PLACEHOLDERS.get(name)) and getattr(other, name) != "_":
            setattr(own, name, getattr(other, name))
    for attribute in other.attributes:
        name, equals, value = attribute.partition("=")
        taken = {x.partition("=")[0] for x in own.attributes}
        # The same word's attribute was corrected; a joined word has those of both halves.
        if (
            name != "SpaceAfter"
            and attribute not in own.attributes
            and not (is_same and name in taken)
        ):
            own.attributes = [*own.attributes, unused_name(name, taken) + equals + value]
    given = {name: cell for name, cell in (own.extra or {}).items() if cell != "_"}
    own.extra = (other.extra or {}) | given or None


def _spelt_rows(blocks: Sequence[ConlluSentence]) -> list[Row]:
    return [row for block in blocks for row in block.rows if "." not in row.id]


def _forms(rows: list[Row]) -> list[tuple[str, bool]]:
    return [(normalize("NFC", row.form), row.id.isdigit()) for row in rows]


def _aligned(targets: list[Row], sources: list[Row]) -> Iterator[tuple[Row, Row, bool]]:
    """For each source row, the target row in its place, and whether they are the same word."""
    matcher = SequenceMatcher(None, _forms(targets), _forms(sources), autojunk=False)
    for kind, start, end, first, last in matcher.get_opcodes():
        for step, source in enumerate(sources[first:last]):
            target = targets[max(min(start + step, end - 1), 0)]
            is_respelt = end - start == last - first and target.id.isdigit() == source.id.isdigit()
            yield target, source, kind == "equal" or is_respelt


def _empty_nodes_after(row: Row, blocks: Sequence[ConlluSentence]) -> list[Row]:
    """Also those before a sentence's first word."""
    [block] = (block for block in blocks if any(other is row for other in block.rows))
    words = (row.id, "0") if row.id == "1" else (row.id,)
    return [node for node in block.empty_nodes if node.id.partition(".")[0] in words]


def _add_empty_nodes(block: ConlluSentence, row: Row, nodes: list[Row]) -> None:
    for node in map(Row.copy, nodes):
        word = int(row.id.partition("-")[0]) - node.id.startswith("0.")
        earlier = [x for x in block.rows if x.id.partition(".")[0] == str(word)]
        node.id, node.deps = f"{word}.{len(earlier) + (word == 0)}", "_"
        block.rows.insert(block.rows.index(earlier[-1]) + 1 if earlier else 0, node)
