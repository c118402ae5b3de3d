"""Scoring a crawl with `task=score field=text`, beside a Python loop over `kenlm`.

    python benchmarks/documents.py RUN CORPUS

RUN is a `kneser_ney` run. CORPUS's lines are made into gzipped JSON Lines, twenty a document. The
command's time includes starting Python and loading the model; the loop's includes neither.
"""

import argparse
import gzip
import json
import math
import os
import subprocess
import sys
import time
from itertools import count, cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

from depngram_torch.io.files import read_lines

EVALUATE = Path(__file__).resolve().parents[1] / "evaluate.py"
LINES = 20  # in a document


def write_crawl(corpus: str, path: Path, megabytes: int) -> None:
    lines, size = cycle(read_lines(corpus)), 0
    with gzip.open(path, "wt", 1, "utf-8") as file:
        for number in count():
            size += file.write(
                json.dumps({"id": number, "text": "\n".join(islice(lines, LINES))}) + "\n"
            )
            if size >= megabytes * 1e6:
                break


def evaluate(*keys: str) -> tuple[float, float]:
    """The command's CPU seconds, and its peak memory in MB."""
    process = subprocess.Popen([sys.executable, EVALUATE, "device=cpu", *keys])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"evaluate.py {' '.join(keys)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def kenlm_loop(arpa: Path, crawl: Path, scored: Path) -> float:
    import kenlm

    model, start = kenlm.Model(str(arpa)), time.process_time()
    with gzip.open(crawl, "rt", encoding="utf-8") as lines, scored.open("w") as out:
        for record in map(json.loads, lines):
            log_prob = math.log(10) * sum(map(model.score, record["text"].split("\n")))
            words = len(record["text"].split())
            record |= {
                "log_prob": log_prob,
                "words": words,
                "perplexity": math.exp(-log_prob / words),
            }
            out.write(json.dumps(record) + "\n")
    return time.process_time() - start


def largest_difference(*paths: Path) -> float:
    """Between the perplexities of two files, as a share."""
    ours, theirs = ((json.loads(line)["perplexity"] for line in read_lines(p)) for p in paths)
    return max(abs(a / b - 1) for a, b in zip(ours, theirs, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("corpus")
    parser.add_argument("--megabytes", type=int, nargs="+", default=[10, 100])
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        arpa, ours, theirs = (Path(scratch, name) for name in ("lm.arpa", "ours", "theirs"))
        evaluate(f"checkpoint={options.run}", "task=export", f"output={arpa}")
        # The commands come first: a child's peak memory starts from its parent's.
        figures = {}
        for size in options.megabytes:
            write_crawl(options.corpus, crawl := Path(scratch, f"{size}.jsonl.gz"), size)
            keys = f"checkpoint={options.run}", "task=score", "field=text", f"input={crawl}"
            figures[size] = crawl, *evaluate(*keys, f"output={ours}{size}")
        print(
            "| MB | CPU seconds | kenlm's | peak MB | largest difference |\n|---|---|---|---|---|"
        )
        for size, (crawl, seconds, peak) in figures.items():
            loop = kenlm_loop(arpa, crawl, theirs)
            difference = largest_difference(Path(f"{ours}{size}"), theirs)
            print(f"| {size} | {seconds:.1f} | {loop:.1f} | {peak:.0f} | {difference:.0e} |")


if __name__ == "__main__":
    main()
