"""How much each model's surprisal, and each measure, adds to a fit of reading times.

python benchmarks/reading_times.py data/natural-stories/words.csv BASELINE RUN ... [--odd]

The table has `item`, `zone`, `word` and `mean_rt`, in order. The fit is least squares on the log of
the time, and a gain is in the log-likelihood of each story under a fit to the others. The controls
are length, frequency, position and a closing mark. Every predictor also enters for the two words
before, as spill-over, and a word is left out if any of the three is unknown. The measures are those
of the last run.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tables import AS_NOVELS, command, heading, row

Column = NDArray[np.float64]

MEASURES = ("entropy", "rank", "storage", "integration", "reanalysis")
SPILL_OVER = 2  # words


def predict(run: Path, table: Path, measures: list[str]) -> dict[str, Column]:
    grouping = "field=word", "group=[item]", "order_by=zone", "split_sentences=true", "per=row"
    keys = f"checkpoint={run}", f"input={table}", f"measures=[{','.join(measures)}]", *AS_NOVELS
    printed = command("evaluate.py", "task=surprisal", *keys, *grouping)
    rows = list(csv.DictReader(printed.splitlines(), delimiter="\t"))
    return {n: np.array([own[n] for own in rows], float) for n in ("bits", "unknown", *measures)}


def with_spill_over(columns: list[Column]) -> list[Column]:
    return [np.roll(column, lag) for column in columns for lag in range(SPILL_OVER + 1)]


def log_likelihood(times: Column, columns: list[Column], stories: Column) -> float:
    """Of each story's times under a normal regression on the other stories, but for a constant."""
    design, total = np.stack([np.ones_like(times), *columns], 1), 0.0
    for held_out in (stories == story for story in np.unique(stories)):
        weights = np.linalg.lstsq(design[~held_out], times[~held_out], rcond=None)[0]
        errors = times - design @ weights
        errors[held_out] -= errors[held_out].mean()  # each story has its own readers
        variance = errors[~held_out].var()
        total -= (errors[held_out] ** 2 / variance + np.log(variance)).sum() / 2
    return total


def main(table: Path, runs: list[Path], odd: bool) -> None:
    with table.open(encoding="utf-8") as lines:
        words = list(csv.DictReader(lines))
    stories, zones, times = (
        np.array([word[name] for word in words], float) for name in ("item", "zone", "mean_rt")
    )
    measured = predict(runs[-1], table, ["frequency", *MEASURES])
    # These two have long tails, whose few words would decide their weights.
    measured["rank"] = np.log(measured["rank"])
    measured["reanalysis"] = np.log1p(measured["reanalysis"])
    bits = {run.name: predict(run, table, [])["bits"] for run in runs[:-1]}
    bits[runs[-1].name] = measured["bits"]

    lengths = np.array([len(word["word"]) for word in words], float)
    ends_clause = np.array([not word["word"][-1].isalnum() for word in words], float)
    lexical = [lengths, measured["frequency"], ends_clause]
    controls = [zones, np.log(zones), *with_spill_over(lexical)]
    every = np.stack(with_spill_over([*bits.values(), *measured.values()]))
    # An unknown word's predictors are outliers, which would decide the weights of the spill-over.
    known = ~np.any(with_spill_over([measured["unknown"]]), 0)
    used = (zones > SPILL_OVER) & known & np.isfinite(every).all(0)
    used &= (stories % 2 == 1) | (not odd)

    def fit(*predictors: Column) -> float:
        columns = [column[used] for column in controls + with_spill_over(list(predictors))]
        return log_likelihood(np.log(times[used]), columns, stories[used])

    baseline = bits[runs[0].name]
    heading("predictor", "gain over the controls", f"over those and {runs[0].name}'s surprisal")
    for name, column in (bits | {name: measured[name] for name in MEASURES}).items():
        row(name, f"{fit(column) - fit():.1f}", f"{fit(baseline, column) - fit(baseline):.1f}")
    print(f"\n{used.sum():,} of {len(words):,} words.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--odd", action="store_true", help="only the odd stories, for tuning")
    options = parser.parse_args()
    main(options.table, options.runs, options.odd)
