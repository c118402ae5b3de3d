"""Gao & Suzuki's Table 3: the character error rate of DLM_1, by starting window and iteration.

python benchmarks/gao_suzuki.py data/wikipedia-ja

Their figures are in brackets. λ1 is their 0.1. No dev set is used, so the last iteration is kept.
"""

import argparse
from pathlib import Path
from typing import Any

from tables import heading, row

import depngram_torch
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.rescoring.error_rates import ErrorCounts
from depngram_torch.tasks.convert import Line, convert, converter
from depngram_torch.text.preprocessing import Preprocessing

DLM_1: dict[str, Any] = {"headword_weight": 0.1, "bigram_weight": 0.0, "parse_weight": 0.0}
PAPER = {  # for each window, after 0 to 3 iterations
    2: (3.552, 3.531, 3.527, 3.526),
    3: (3.523, 3.503, 3.481, 3.481),
    5: (3.540, 3.493, 3.483, 3.485),
    7: (3.514, 3.509, 3.492, 3.490),
    10: (3.511, 3.489, 3.488, 3.488),
}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("corpus", type=Path)
    corpus = parser.parse_args().corpus
    train, test = (
        list(read_sentences(str(corpus / f"{split}.conllu.gz"), Preprocessing()))
        for split in ("train", "test")
    )
    lines = list(map(Line.of, test))
    heading("iterations", *(f"N = {window}" for window in PAPER))
    for iterations in range(4):
        cells = []
        for window, theirs in PAPER.items():
            keys = {**DLM_1, "window": window, "data": {"holdout": 0}}
            model = depngram_torch.train(train, "headword", iterations=iterations, **keys)
            errors = ErrorCounts("char")
            for conversion in convert(converter(model), lines):
                conversion.add_to(errors)
            cells.append(f"{errors.report()['error_rate']:.2%} ({theirs[iterations]:.3f}%)")
        row(iterations, *cells)
    print(f"\nThe references have {errors.length:,} characters.")


if __name__ == "__main__":
    main()
