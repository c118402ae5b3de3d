"""The reports of `task=inspect` as text. Words come last, so that any script lines up."""

import math
from typing import Any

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
