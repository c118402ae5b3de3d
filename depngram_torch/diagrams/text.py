"""Probabilities, trees, links and tables of dependents as plain text."""

import math
from typing import Any

from depngram_torch.diagrams.drawable import Linkage, Tree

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
        **({"tree": str(tree.number)} if tree.number else {}),
        "P(S, tree)": scientific(tree.log_prob),
        "P(S)": scientific(tree.sentence_log_prob),
        "P(tree | S)": f"{math.exp(share):.3f}" if share > -4.6 else scientific(share),
        **({"confidence": f"{tree.confidence:.3f}"} if tree.posteriors else {}),
    }


def why_unparsed(tree: Tree) -> str:
    """For a tree that has no heads."""
    if not tree.words:
        return BLANK
    return TOO_LONG if math.isnan(tree.sentence_log_prob) else IMPOSSIBLE


def format_tree(tree: Tree) -> str:
    """The sentence, its probabilities, and each word under its head; then a blank line."""
    title = _title(tree.words)
    if not tree.heads:
        return f"{title}# unparsed: {why_unparsed(tree)}\n\n"
    figures = "  ".join([f"{name} = {value}" for name, value in tree_probabilities(tree).items()])
    entries = _entries(tree)
    dependents: list[list[int]] = [[] for _ in range(len(entries) + 1)]
    for word in range(len(entries), 0, -1):
        dependents[tree.heads[word - 1]].append(word)
    lines = [f"{title}# {figures}"]
    waiting = [(word, "") for word in dependents[0]]  # a stack, since a chain can be very deep
    while waiting:
        word, indent = waiting.pop()
        lines.append(indent + entries[word - 1])
        for dependent in dependents[word]:
            waiting.append((dependent, indent + "    "))
    return "\n".join(lines) + "\n\n"


def format_linkage(linkage: Linkage, problem: str | None = None) -> str:
    """The sentence and one line for each link, or the `problem` that left it without."""
    words = linkage.words
    lines = [f"# unparsed: {problem}\n"] if problem else []
    for (left, right), prob in sorted(zip(linkage.links, linkage.link_probs, strict=True)):
        lines.append(f"{left}. {words[left - 1]} -- {right}. {words[right - 1]}  p={prob:.4g}\n")
    return f"{_title(words)}{''.join(lines)}\n"


def _title(words: list[str]) -> str:
    return " ".join(["#", *words]) + "\n"


def _entries(tree: Tree) -> list[str]:
    """Each word's line, from whichever of these columns the model gives."""
    known = {
        "%d. ": range(1, len(tree.words) + 1),
        "%s": tree.words,
        "  tag=%s": tree.tags,
        "  class=%d": tree.classes,
        "  label=%s": tree.labels,
        "  p=%.4g": tree.link_probs,
        "  posterior=%.3f": tree.posteriors,
    }
    columns = {pattern: values for pattern, values in known.items() if values}
    return list(map("".join(columns).__mod__, zip(*columns.values(), strict=True)))


COLUMNS = f"{'p':>10}  {'log10 p':>8}  "


def format_dependents(report: dict[str, Any]) -> str:
    tables = []
    for side in ("root", "left", "right"):
        if side not in report:
            continue
        title = "# root words" if side == "root" else f"# {side} dependents of {report['head']}"
        column = report[side]
        if column is None:
            tables.append(f"{title}: none in this model's direction\n")
            continue
        if column["stop"]:
            title += f" (stop: p = {column['stop']:.4g})"
        rows = [_row(row["probability"], row["word"]) for row in column["dependents"]]
        tables.append("\n".join([title, f"{COLUMNS}word", *rows, ""]))
    return "\n".join(tables)


def format_classes(report: dict[str, Any]) -> str:
    """A block for each class. As a dependent, a class is named by its commonest words."""
    names = {own["class"]: " ".join(own["words"][:2]) for own in report["classes"]}
    blocks = []
    for own in report["classes"]:
        role = next((f", {name}" for name, value in own["roles"].items() if value > 0.5), "")
        lines = [
            f"# class {own['class']}{role}: {own['share']:.1%} of words, "
            f"root p = {own['root']:.3f}",
            f"words  {' '.join(own['words'])}",
        ]
        for side in ("left", "right"):
            likely = [row for row in own[side]["dependents"][:3] if row["probability"] >= 0.01]
            rows = [f"{r['class']} ({names[r['class']]}) {r['probability']:.2f}" for r in likely]
            lines.append(f"{side:5}  " + ", ".join([f"none {own[side]['stop']:.2f}", *rows]))
        blocks.append("\n".join(lines) + "\n")
    return "\n".join(blocks)


def format_patterns(report: dict[str, Any]) -> str:
    title = f"# patterns over {' '.join(report['phrase'])}"
    rows = [_row(row["probability"], _chain(row)) for row in report["patterns"]]
    return "\n".join([title, f"{COLUMNS}dependent, head, head's head...", *rows, ""])


def _chain(pattern: dict[str, Any]) -> str:
    """As in `the (left of) dog (left of) barks`."""
    steps = zip(pattern["sides"], pattern["words"][1:], strict=True)
    return " ".join([pattern["words"][0], *(f"({side} of) {head}" for side, head in steps)])


def _row(prob: float, text: str) -> str:
    return f"{prob:10.4g}  {math.log10(prob) if prob else -math.inf:8.3f}  {text}"
