"""Count what a GPU would be asked to do in training, on the tests' stand-in for CUDA.

    python benchmarks/launches.py CORPUS [--dev DEV] [--models ...] [--sites 20] [KEY=VALUE ...]

Each model is indexed, started, trained for --iterations, and scored on dev. A launch is a PyTorch
operation on the card that is not a view or an allocation. A wait is a copy between host and card,
or an operation whose result the host must read. The keys are the model's own, such as order=3.
It counts whichever `depngram_torch` Python imports, so PYTHONPATH can name another checkout.
"""

import argparse
import gc
import math
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import yaml

STAND_IN = Path(__file__).resolve().parents[1] / "tests" / "gpu" / "stand_in.py"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus")
    parser.add_argument("keys", nargs="*")
    parser.add_argument("--dev", help="by default it is held out of the corpus")
    parser.add_argument("--models", nargs="+", default=["depngram", "depngram_kn", "hybrid"])
    parser.add_argument("--iterations", type=int, default=1)
    parser.add_argument("--bytes", type=float, default=16e9, help="the card's memory")
    parser.add_argument("--sites", type=int, default=0, help="list this many, the busiest first")
    parser.add_argument("--depth", type=int, default=2, help="callers that make up a site")
    options = parser.parse_intermixed_args()

    spec = spec_from_file_location("stand_in", STAND_IN)
    assert spec and spec.loader
    spec.loader.exec_module(stand_in := module_from_spec(spec))  # before PyTorch is imported
    from depngram_torch.corpus.reader import read_sentences
    from depngram_torch.text.preprocessing import Preprocessing
    from depngram_torch.training.api import fit

    card = stand_in.card
    train, dev = (
        path and list(read_sentences(path, Preprocessing()))
        for path in (options.corpus, options.dev)
    )
    keys = {key: yaml.safe_load(value) for key, value in (k.split("=", 1) for k in options.keys)}
    print(
        "| model | launches | waits | peak on the card, MB | dev perplexity |\n" + "|---" * 5 + "|"
    )
    for model in options.models:
        gc.collect()
        card.reset(options.bytes, options.depth if options.sites else 0)
        held = card.live  # plans that an earlier model has left in the cache
        metrics = fit(train, model, dev, [], options.iterations, device="cuda", **keys).metrics
        print(
            f"| `{model}` | {card.launches.total():,} | {card.waits.total():,} | "
            f"{(card.peak - held) / 1e6:,.0f} | {metrics.get('dev_perplexity', math.nan):.2f} |",
            flush=True,
        )
        for name, counts in (("launches", card.launches), ("waits", card.waits)):
            for site, count in counts.most_common(options.sites):
                print(f"{count:10,} {name:9}{site}")


if __name__ == "__main__":
    main()
