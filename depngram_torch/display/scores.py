"""A tree's scores in CoNLL-U's comments and MISC, apart from anything there that is the user's.

Where the user has a name of ours, such as `Class`, ours becomes `Class_2`.
"""

import re

from depngram_torch.corpus.unchecked import DRAFT_CHECKSUM
from depngram_torch.diagrams.text import BLANK, IMPOSSIBLE, TOO_LONG, scientific
from depngram_torch.io.conllu import ConlluSentence, Row, comment_name
from depngram_torch.io.tables import unused_name
from depngram_torch.text.sentence import Tree

NUMBER = r"(-?[0-9][0-9.e+-]*|-?inf|nan)"
SHARE = r"[01]\.[0-9]{4}"
AGAIN = r"(_[0-9]+)?"
TREE_LOG_PROB = re.compile(rf"# tree_log_prob{AGAIN} = (-?[0-9]+\.[0-9]{{4}}|-inf|nan)")
NOTES = tuple(  # those that follow it
    re.compile(rf"# {name}{AGAIN} = {value}")
    for name, value in {
        "sentence_log_prob": NUMBER,
        "confidence": SHARE,
        "tree": "[0-9]+",
        "tree_posterior": NUMBER,
    }.items()
)
UNPARSED = re.compile(f"# unparsed = ({BLANK}|{TOO_LONG}|{IMPOSSIBLE})")
LINK_PROB = re.compile(f"LinkProb{AGAIN}={NUMBER}")
POSTERIOR = re.compile(f"Posterior{AGAIN}={SHARE}")
CLASS = re.compile(f"Class{AGAIN}=-?[0-9]+")


def add_scores(block: ConlluSentence, tree: Tree, read: list[Row]) -> None:
    """`read` are the words that the model saw."""
    notes = {
        "tree_log_prob": f"{tree.log_prob:.4f}",
        "sentence_log_prob": f"{tree.sentence_log_prob:.4f}",
    }
    if tree.posteriors:
        notes["confidence"] = f"{tree.confidence:.4f}"
    if tree.number:
        share = scientific(min(tree.log_prob - tree.sentence_log_prob, 0.0))
        notes |= {"tree": str(tree.number), "tree_posterior": share}
    taken = set(map(comment_name, block.comments))
    block.comments += [f"# {unused_name(name, taken)} = {value}" for name, value in notes.items()]

    taken = {x.partition("=")[0] for row in block.rows if row.misc != "_" for x in row.attributes}
    known = (
        ("LinkProb", "%.4g", tree.link_probs),
        ("Posterior", "%.4f", tree.posteriors),
        ("Class", "%d", tree.classes),
    )
    columns = {f"{unused_name(name, taken)}={spec}": own for name, spec, own in known if own}
    figures = map("|".join(columns).__mod__, zip(*columns.values(), strict=True))
    for row, misc in zip(read, figures, strict=False):
        row.misc = misc if row.misc == "_" else f"{row.misc}|{misc}"


def remove_scores(block: ConlluSentence) -> None:
    """Removes what an earlier parse added, which is known by its spelling and its place."""
    comments = block.comments
    # The comments of an entry with no words are read with the next sentence.
    while (blank := f"# unparsed = {BLANK}") in comments:
        del comments[: comments.index(blank) + 1]
    if (first := _last_match(TREE_LOG_PROB, comments)) is not None:
        later = comments[first + 1 :]
        for pattern in NOTES:
            later = [comment for comment in later if not pattern.fullmatch(comment)]
        comments[first:] = later
    comments[:] = [x for x in comments if not (UNPARSED.fullmatch(x) or DRAFT_CHECKSUM.match(x))]
    _remove_figures(block.words, had_notes=first is not None)


def _remove_figures(words: list[Row], had_notes: bool) -> None:
    for anchor in (POSTERIOR, LINK_PROB) if had_notes else (POSTERIOR,):
        places = ((row, row.attributes) for row in words if row.misc != "_")
        found = [
            (row, own, n) for row, own in places if (n := _last_match(anchor, own)) is not None
        ]
        if found and (had_notes or len(found) > len(words) / 2):
            break
    else:
        return
    # A neighbour is ours only if every word has it, since a user may add a `Class` to some.
    before = all(n > 0 and LINK_PROB.fullmatch(own[n - 1]) for _, own, n in found)
    after = all(own[n + 1 :] and CLASS.fullmatch(own[n + 1]) for _, own, n in found)
    for row, own, n in found:
        row.attributes = own[: n - (before and anchor is POSTERIOR)] + own[n + 1 + after :]


def _last_match(pattern: re.Pattern[str], texts: list[str]) -> int | None:
    return next((n for n in reversed(range(len(texts))) if pattern.fullmatch(texts[n])), None)
