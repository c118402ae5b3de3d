"""Trees as CoNLL-U."""

import re
from collections.abc import Sequence
from itertools import chain

from depngram_torch.display.text import scientific, why_unparsed
from depngram_torch.text.conll import DEPREL, HEAD, ID, MISC
from depngram_torch.text.preprocessing import is_punctuation
from depngram_torch.text.sentence import Sentence, Tree

# What an earlier parse wrote, which would otherwise stand twice when its output is parsed again.
_OWN_COMMENT = re.compile(r"# (tree_log_prob|sentence_log_prob|unparsed|tree|tree_posterior) = ")
_SENT_ID = re.compile(r"^# ?sent_id ?=.*\S", re.MULTILINE)
_OWN_MISC = ("_", "LinkProb", "Posterior", "Class")


def format_conllu(tree: Tree, sentence: Sentence, tag_column: str = "upos") -> str:
    """One block and its closing blank line. Where there is no parse, HEAD and DEPREL are `_`.

    `tag_column` takes the tags of a model that predicts them, if the input was plain text.
    """
    if tree.heads:
        notes = (
            f"# tree_log_prob = {tree.log_prob:.4f}\n"
            f"# sentence_log_prob = {tree.sentence_log_prob:.4f}\n"
        )
    else:
        notes = f"# unparsed = {why_unparsed(tree)}\n"
    suffix = f"-{tree.number}" if tree.number else ""  # the format wants each sent_id once
    if tree.number:
        share = scientific(min(tree.log_prob - tree.sentence_log_prob, 0.0))
        notes += f"# tree = {tree.number}\n# tree_posterior = {share}\n"
    rows = _rows(tree, tag_column)
    if sentence.block:
        block = _rewrite(sentence, notes, [row.split("\t") for row in rows.split("\n")[:-1]])
        return _SENT_ID.sub(rf"\g<0>{suffix}", block, count=1) if suffix else block
    return f"# sent_id = {sentence.line}{suffix}\n# text = {' '.join(tree.words)}\n{notes}{rows}\n"


def _rows(tree: Tree, tag_column: str) -> str:
    """All the word lines from one format string, which is much faster than one for each."""
    size = len(tree.words)
    # The format forbids an empty UPOS, and X is its tag for a word of no known class.
    upos = ["PUNCT" if mark else "X" for mark in map(is_punctuation, tree.words)]
    columns: list[Sequence[object]] = [range(1, size + 1), tree.words, upos]
    tags, link, misc = "%s\t_", "_\t_", []
    if tree.tags and tag_column == "upos":
        columns[2] = tree.tags
    elif tree.tags:
        tags = "%s\t%s"
        columns.append(tree.tags)
    if tree.heads:
        link = "%d\t%s"
        columns += [tree.heads, tree.labels or ["dep" if head else "root" for head in tree.heads]]
    if tree.link_probs:
        misc.append("LinkProb=%.4g")
        columns.append(tree.link_probs)
    if tree.posteriors:
        misc.append("Posterior=%.4f")
        columns.append(tree.posteriors)
    if tree.classes:
        misc.append("Class=%d")
        columns.append(tree.classes)
    row = f"%d\t%s\t_\t{tags}\t_\t{link}\t_\t{'|'.join(misc) or '_'}\n"
    return row * size % tuple(chain.from_iterable(zip(*columns, strict=True)))


def _rewrite(sentence: Sentence, notes: str, parsed: list[list[str]]) -> str:
    """The input's own lines, with new HEAD and DEPREL columns and more in MISC.

    Punctuation that the model never saw hangs from the root word, so that the tree is whole.
    """
    block = sentence.block or []
    numbers = ["0", *map(str, sentence.kept or range(1, len(parsed) + 1))]
    links = {
        number: ("_" if row[HEAD] == "_" else numbers[int(row[HEAD])], row[DEPREL], row[MISC])
        for number, row in zip(numbers[1:], parsed, strict=True)
    }
    roots = [number for number, (head, _, _) in links.items() if head == "0"]
    dropped = (roots[0], "punct", "_") if roots else ("_", "_", "_")
    comments = [f"{x}\n" for x in block if x.startswith("#") and not _OWN_COMMENT.match(x)]
    rows = []
    for columns in (line.split("\t") for line in block if not line.startswith("#")):
        if columns[ID].isdigit():  # neither a multiword token nor an empty node
            columns[HEAD], columns[DEPREL], misc = links.get(columns[ID], dropped)
            kept = [x for x in columns[MISC].split("|") if x.partition("=")[0] not in _OWN_MISC]
            columns[MISC] = "|".join(kept if misc == "_" else [*kept, misc]) or "_"
        rows.append("\t".join(columns) + "\n")
    return "".join([*comments, notes, *rows, "\n"])
