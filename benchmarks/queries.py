"""Load a model and score one text, in KenLM and here. For docs/results/decoding.md.

python benchmarks/queries.py data runs/novels

The models are of a tenth of the novels. Each runs in a process of its own, and times are CPU
seconds. Finished runs are reused. Needs the `kenlm` module, and Linux for the peak memory.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tables import command, heading, row, spoken_novels

REPEATS, SENTENCES = 3, 1000


def exported(run: Path) -> Path:
    """The run's ARPA file, beside it."""
    arpa = run.with_suffix(".arpa")
    if not arpa.exists():
        command("evaluate.py", f"checkpoint={run}", "task=export", f"output={arpa}")
    return arpa


def seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(side: str, path: str, lines: list[str]) -> dict[str, Any]:
    if side == "kenlm":
        import kenlm as library
    else:
        import depngram_torch as library  # type: ignore[no-redef]
        import depngram_torch.models.kneser_ney  # importing PyTorch is not part of loading

    start = time.process_time()
    model = library.Model(path)
    model.score("a")  # builds whatever a first query needs
    figures: dict[str, Any] = {"load": time.process_time() - start}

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


def main(data: Path, runs: Path) -> None:
    ngram, hybrid = (
        spoken_novels(data / "novels-en", runs, kind) for kind in ("kneser_ney", "hybrid")
    )
    test_set = (ngram / "test.jsonl").read_text(encoding="utf-8").splitlines()[:SENTENCES]
    lines = [" ".join(json.loads(line)["words"]) for line in test_set]
    paths = [("kenlm", exported(ngram)), ("ours", exported(ngram)), ("ours", hybrid)]
    kenlm, ours, _ = sides = [in_a_process(side, path, lines) for side, path in paths]
    heading("", "KenLM", "its ARPA file here", "`hybrid`")
    for key, name, scale, unit in [
        ("load", "Load", 1, "s"),
        ("memory", "Peak memory", 1e-9, "GB"),
        ("sentence", "`score`, a sentence", 1e6, "µs"),
        ("batch", "A sentence in a batch", 1e6, "µs"),
        ("word", "`BaseScore`, a word", 1e6, "µs"),
    ]:
        row(name, *(f"{float(f'{side[key] * scale:.2g}'):,g} {unit}" for side in sides))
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
