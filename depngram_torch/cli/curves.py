"""A sweep's learning curves, as a table and as a picture."""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from depngram_torch.io import atomic

CURVES, PICTURE = "curves.csv", "curves.png"


class Point(NamedTuple):
    """A row of `curves.csv`."""

    job: int
    name: str  # the job's swept keys
    stage: str  # such as order2
    iteration: int  # within the stage, from 1
    split: str  # train, before the iteration; or dev, after it
    measure: str  # perplexity or entropy
    value: float
    kept: bool  # whether dev chose this iteration


def write_curves(folder: Path, rows: list[dict[str, Any]]) -> bool:
    """Write both files, if the jobs have any curves."""
    points = [point for row in rows for point in _points(row)]
    if not points:
        for name in (CURVES, PICTURE):  # an earlier sweep's
            (folder / name).unlink(missing_ok=True)
        return False
    text = io.StringIO()
    cells = ([*point[:-1], str(point.kept).lower()] for point in points)
    csv.writer(text, lineterminator="\n").writerows([Point._fields, *cells])
    atomic.write_text(folder / CURVES, text.getvalue())
    with atomic.replacing(folder / PICTURE) as draft, warnings.catch_warnings(action="ignore"):
        draw(points).savefig(draft, format="png", dpi=110)  # it warns of letters that fonts lack
    return True


def _points(row: dict[str, Any]) -> Iterator[Point]:
    metrics = row["metrics"]
    measure = "entropy" if "train_entropy" in metrics else "perplexity"
    for stage, curves in metrics.get("curves", {}).items():
        for split in ("train", "dev"):
            for number, value in enumerate(curves[split], 1):
                kept = split == "dev" and number == metrics["chosen_iterations"][stage]
                if value is not None and math.isfinite(value):
                    yield Point(row["job"], row["name"], stage, number, split, measure, value, kept)


def draw(points: list[Point]) -> Any:
    """A matplotlib figure, with a row of plots for each split and a column for each stage.

    The plots of one row and measure have one scale, so that the stages can be compared.
    """
    from matplotlib.figure import Figure  # slow to import
    from matplotlib.ticker import LogFormatter

    columns = list(dict.fromkeys((point.stage, point.measure) for point in points))
    splits = [split for split in ("train", "dev") if any(p.split == split for p in points)]
    legend_lines = 1 + len({point.job for point in points}) // 2
    size = max(8, 4 * len(columns)), 0.6 + 2.6 * len(splits) + 0.22 * legend_lines
    picture = Figure(size, layout="constrained")
    legend: dict[int, tuple[Any, str]] = {}  # each job's line and label
    for row, split in enumerate(splits):
        first: dict[str, Any] = {}  # the row's first plot of each measure
        for column, (stage, measure) in enumerate(columns):
            own = [p for p in points if (p.split, p.stage, p.measure) == (split, stage, measure)]
            if not own:
                continue
            cell = len(splits), len(columns), row * len(columns) + column + 1
            plot = picture.add_subplot(*cell, sharey=first.get(measure))
            first.setdefault(measure, plot)
            title = re.sub(r"(?<=[a-z])(?=\d)", " ", f"{stage}, {split}")  # "order 2, dev"
            plot.set(title=title, xlabel="iteration", ylabel=measure)
            plot.locator_params("x", integer=True, min_n_ticks=1)
            if measure == "perplexity":  # entropy is a logarithm already
                plot.set_yscale("log")
                plot.yaxis.set_major_formatter("{x:,g}")
                plot.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
            curves = [list(curve) for _, curve in groupby(own, lambda point: point.job)]
            # Short curves go on top, since a job of few iterations lies on its longer twin.
            curves.sort(key=len, reverse=True)
            values = [[point.value for point in curve] for curve in curves]
            for place, curve in enumerate(curves):
                job, name = curve[0][:2]
                line = _plot(plot, curve, covered=values[place + 1 :].count(values[place]))
                legend.setdefault(job, (line, f"{job}: {name}".replace("$", r"\$")))
    entries = zip(*(legend[job] for job in sorted(legend)), strict=True)
    title = "A ring marks the iteration kept in each stage"
    picture.legend(*entries, title=title, loc="outside lower center", ncols=2, frameon=False)
    return picture


def _plot(plot: Any, curve: list[Point], covered: int) -> Any:
    """A curve, drawn wider if it will be `covered` by equal ones, so that its colour shows."""
    job, width = curve[0].job, 1.5 + 3 * min(covered, 2)
    colour, dashes = f"C{job % 10}", ("-", "--", ":")[job // 10 % 3]
    rings = [point for point in curve if point.kept]
    steps, values = [p.iteration for p in rings], [p.value for p in rings]
    plot.scatter(steps, values, s=(10 + 1.5 * width) ** 2, facecolors="none", edgecolors=colour)
    steps, values = [p.iteration for p in curve], [p.value for p in curve]
    style = {"linestyle": dashes, "linewidth": width, "marker": "o", "markersize": 2 + width}
    return plot.plot(steps, values, color=colour, **style)[0]
