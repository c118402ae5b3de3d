"""What each format says of a whole tree: its probabilities, or why there is none."""

import math

from depngram_torch.text.sentence import Tree

BLANK, TOO_LONG, IMPOSSIBLE = "no words", "past the length limit", "probability zero"


def scientific(log_prob: float) -> str:
    """exp(log_prob) as in `7.89e-04`, even where that is too small for a float."""
    if not -700 < log_prob < 700 and math.isfinite(log_prob):
        shift = round(log_prob / math.log(10))
        digits, exponent = scientific(log_prob - shift * math.log(10)).split("e")
        return f"{digits}e{int(exponent) + shift:+d}"
    return f"{math.exp(log_prob):.2e}"


def tree_probabilities(tree: Tree) -> dict[str, str]:
    """The figures that head a parse, by name."""
    share = min(tree.log_prob - tree.sentence_log_prob, 0.0)
    return {
        "P(S, tree)": scientific(tree.log_prob),
        "P(S)": scientific(tree.sentence_log_prob),
        "P(tree | S)": f"{math.exp(share):.3f}" if share > -4.6 else scientific(share),
    }


def why_unparsed(tree: Tree) -> str:
    """For a tree that has no heads."""
    if not tree.words:
        return BLANK
    return TOO_LONG if math.isnan(tree.sentence_log_prob) else IMPOSSIBLE
