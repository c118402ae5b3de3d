"""Word errors and CPU time in pyctcdecode, beside KenLM. For docs/results/decoding.md.

python benchmarks/decoding.py data runs/novels

The models are of a tenth of the novels. Finished runs are reused. Needs pyctcdecode and `kenlm`.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from pyctcdecode import build_ctcdecoder
from queries import exported
from tables import heading, rounded, row, spoken_novels

from depngram_torch.decoders import pyctcdecode_decoder
from depngram_torch.rescoring.error_rates import count_errors, p_value

WEIGHTS: dict[str, Any] = {"alpha": 0.3, "beta": 0.0}


def main(data: Path, runs: Path) -> None:
    speech, novels = data / "librispeech-ctc", data / "novels-en"
    labels = json.loads((speech / "labels.json").read_text())
    lines = (speech / "test.ref").read_text(encoding="utf-8").splitlines()
    references = dict(line.split(maxsplit=1) for line in lines)
    with np.load(speech / "test.npz") as arrays:
        clips = [arrays[name].astype(np.float32) for name in references]

    arpa = exported(spoken_novels(novels, runs, "kneser_ney"))
    decoders = {
        "KenLM": build_ctcdecoder(labels, str(arpa), **WEIGHTS),
        "Its ARPA file here": pyctcdecode_decoder(arpa, labels, **WEIGHTS),
        "`hybrid`": pyctcdecode_decoder(spoken_novels(novels, runs, "hybrid"), labels, **WEIGHTS),
        "None": build_ctcdecoder(labels),
    }
    heading("model", "word errors", "p, against KenLM", "transcripts equal to KenLM's", "time")
    results = []
    for name, decoder in decoders.items():
        start = time.process_time()
        transcripts = list(map(decoder.decode, clips))
        seconds = time.process_time() - start
        pairs = zip(references.values(), transcripts, strict=True)
        errors = np.array([count_errors(truth, [text], "word")[0] for truth, text in pairs])
        results.append((transcripts, errors))
        equal = sum(map(str.__eq__, transcripts, results[0][0]))
        p = rounded(p_value((errors - results[0][1]).tolist()))
        row(name, errors.sum(), p, equal, f"{seconds:.1f} s")
    words = sum(len(truth.split()) for truth in references.values())
    print(f"\n{len(clips)} clips, {words:,} words.")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
