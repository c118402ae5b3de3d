"""Load one ARPA file and score one text, in KenLM and here. For docs/results/decoding.md.

python benchmarks/queries.py data/novels-en runs/decoding

The model is the corpus's 4-gram without punctuation, which is built if it is not there. Each side
runs in a process of its own. Needs the `kenlm` module, and Linux for the peak memory.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tables import command, heading, row, splits, trained

REPEATS = 5


def exported(corpus: Path, runs: Path, train: str, order: int) -> Path:
    """The ARPA file of a Kneser-Ney model without punctuation, beside its run."""
    run = runs / f"{train}-{order}gram"
    keys = ["model=kneser_ney", f"model.order={order}", "data.drop_punctuation=true"]
    trained(run, *keys, *splits(corpus, train=train))
    arpa = run.with_suffix(".arpa")
    if not arpa.exists():
        command("evaluate.py", f"checkpoint={run}", "task=export", f"output={arpa}")
    return arpa


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(side: str, path: str, lines: list[str]) -> dict[str, Any]:
    if side == "kenlm":
        import kenlm as library
    else:
        import depngram_torch as library  # type: ignore[no-redef]
        import depngram_torch.models.kneser_ney  # importing PyTorch is not part of loading

    start = time.perf_counter()
    model = library.Model(path)
    model.score("a")  # builds whatever a first query needs
    figures: dict[str, Any] = {"load": time.perf_counter() - start}

    def one_by_one() -> list[float]:
        return [model.score(line) for line in lines]

    def word_by_word() -> None:
        state, following = library.State(), library.State()
        for line in lines:
            model.BeginSentenceWrite(state)
            for word in line.split():
                model.BaseScore(state, word, following)
                state, following = following, state

    batch = one_by_one if side == "kenlm" else lambda: model.log_probs(lines)
    words = sum(len(line.split()) for line in lines)
    figures["first batch"] = seconds(batch) / len(lines)
    for name, work, count in [
        ("batch", batch, len(lines)),
        ("sentence", one_by_one, len(lines)),
        ("word", word_by_word, words),
    ]:
        figures[name] = min(seconds(work) for _ in range(REPEATS)) / count
    figures["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return figures | {"scores": one_by_one()}


def in_a_process(side: str, path: Path, lines: list[str]) -> dict[str, Any]:
    words = [sys.executable, __file__, "--measure", side, str(path)]
    done = subprocess.run(
        words, input=json.dumps(lines), check=True, stdout=subprocess.PIPE, text=True
    )
    return json.loads(done.stdout)


def main(corpus: Path, runs: Path) -> None:
    arpa = exported(corpus, runs, "train", 4)
    run = arpa.with_suffix("")
    test_set = (run / "test.jsonl").read_text(encoding="utf-8").splitlines()
    lines = [" ".join(json.loads(line)["words"]) for line in test_set]
    kenlm, ours, saved = (
        in_a_process(side, path, lines)
        for side, path in [("kenlm", arpa), ("ours", arpa), ("ours", run)]
    )
    heading("", "KenLM", "here", "ratio", "here, the saved run")
    for key, name, scale, unit in [
        ("load", "Load", 1, "s"),
        ("memory", "Peak memory", 1e-9, "GB"),
        ("sentence", "`score`, a sentence", 1e6, "µs"),
        ("batch", "A sentence in a batch", 1e6, "µs"),
        ("first batch", "The same, in the first batch after loading", 1e6, "µs"),
        ("word", "`BaseScore`, a word", 1e6, "µs"),
    ]:
        theirs, here, mapped = (f"{side[key] * scale:.3g} {unit}" for side in (kenlm, ours, saved))
        row(name, theirs, here, f"{ours[key] / kenlm[key]:.1f}", mapped)
    gap = max(abs(a - b) for a, b in zip(kenlm["scores"], ours["scores"], strict=True))
    words = sum(len(line.split()) for line in lines)
    print(f"\n{len(lines):,} sentences, {words:,} words; scores differ by at most {gap:.1g}.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2], sys.argv[3], json.load(sys.stdin))))
    elif len(sys.argv) == 3:
        main(Path(sys.argv[1]), Path(sys.argv[2]))
    else:
        sys.exit(__doc__)
