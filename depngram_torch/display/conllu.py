"""Trees as CoNLL-U."""

import re

from depngram_torch.display.probabilities import why_unparsed
from depngram_torch.text.conll import DEPREL, HEAD, ID, MISC
from depngram_torch.text.sentence import Sentence, Tree

# What an earlier parse wrote, which would otherwise stand twice when its output is parsed again.
_OWN_COMMENT = re.compile(r"# (tree_log_prob|sentence_log_prob|unparsed) = ")
_OWN_MISC = ("_", "LinkProb", "Posterior")


def format_conllu(tree: Tree, sentence: Sentence, tag_column: str = "upos") -> str:
    """One block and its closing blank line. Where there is no parse, HEAD and DEPREL are `_`.

    `tag_column` takes the tags of a model that predicts them, if the input was plain text.
    """
    size = len(tree.words)
    if tree.heads:
        notes = (
            f"# tree_log_prob = {tree.log_prob:.4f}\n"
            f"# sentence_log_prob = {tree.sentence_log_prob:.4f}\n"
        )
        labels = tree.labels or ["dep" if head else "root" for head in tree.heads]
        links = zip(tree.heads, labels, _misc(tree), strict=True)
        parsed = [(str(head), label, misc) for head, label, misc in links]
    else:
        notes = f"# unparsed = {why_unparsed(tree)}\n"
        parsed = [("_", "_", "_")] * size
    if sentence.block:
        return _rewrite(sentence, notes, parsed)
    tags = ["_\t_"] * size
    if tree.tags:
        tags = [f"{tag}\t_" if tag_column == "upos" else f"_\t{tag}" for tag in tree.tags]
    rows = [
        f"{index}\t{word}\t_\t{tag}\t_\t{head}\t{label}\t_\t{misc}\n"
        for index, (word, tag, (head, label, misc)) in enumerate(
            zip(tree.words, tags, parsed, strict=True), 1
        )
    ]
    return f"# sent_id = {sentence.line}\n# text = {' '.join(tree.words)}\n{notes}{''.join(rows)}\n"


def _misc(tree: Tree) -> list[str]:
    if tree.link_probs and tree.posteriors:
        pairs = zip(tree.link_probs, tree.posteriors, strict=True)
        return list(map("LinkProb=%.4g|Posterior=%.4g".__mod__, pairs))
    if tree.link_probs:
        return [f"LinkProb={prob:.4g}" for prob in tree.link_probs]
    if tree.posteriors:
        return [f"Posterior={prob:.4g}" for prob in tree.posteriors]
    return ["_"] * len(tree.words)


def _rewrite(sentence: Sentence, notes: str, parsed: list[tuple[str, str, str]]) -> str:
    """The input's own lines, with new HEAD and DEPREL columns and more in MISC.

    Punctuation that the model never saw hangs from the root word, so that the tree is whole.
    """
    block = sentence.block or []
    numbers = ["0", *map(str, sentence.kept or range(1, len(parsed) + 1))]
    links = {
        number: (head if head == "_" else numbers[int(head)], label, misc)
        for number, (head, label, misc) in zip(numbers[1:], parsed, strict=True)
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
