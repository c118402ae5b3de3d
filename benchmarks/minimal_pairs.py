"""Accuracy on BLiMP's minimal pairs. For docs/results/rescoring.md.

python benchmarks/minimal_pairs.py data runs/novels

The models are of a tenth of the novels. Finished runs are reused.
"""

import sys
from pathlib import Path
from statistics import mean

from tables import evaluated, heading, rounded, row, spoken_novels

from depngram_torch.rescoring.error_rates import p_value

MODELS = ("kneser_ney", "hybrid model.head=false", "hybrid", "hybrid_neural")


def main(data: Path, runs: Path) -> None:
    heading("model", "all pairs", "p, against the row above", "across a distractor")
    pairs, before = data / "blimp" / "pairs.jsonl.gz", None
    for model in MODELS:
        run = spoken_novels(data / "novels-en", runs, *model.split())
        report = evaluated("pairs", [run], f"input={pairs}", "by=UID")
        paradigms = report["groups"]
        # A paradigm's pairs are alike, so the test permutes paradigms. A tie is half a pair.
        halves = [round(2 * own["accuracy"] * own["pairs"]) for own in paradigms.values()]
        p = rounded(p_value(list(map(int.__sub__, halves, before)))) if before else ""
        across = mean(own["accuracy"] for name, own in paradigms.items() if "distractor" in name)
        row(f"`{model}`", f"{report['accuracy']:.1%}", p, f"{across:.1%}")
        before = halves
    print(f"\n{report['pairs']:,} pairs, {report['with_unknown']:,} with an unknown word.")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
