"""Perplexity against beam size and against the number of trees, for a trained arc_standard run.

These are Figures 2 and 3 of Kim, Pate & Johnson. A smaller forest is the run's first trees, with
its weights fitted again on the treebank DEV. The curves also go to TensorBoard, in RUN/curves.
"""

import argparse
import math
import time
from dataclasses import replace
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

import depngram_torch
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.models.arc_standard import ArcStandardModel
from depngram_torch.models.arc_standard.forest import HeldOut, RandomForest, first_weights
from depngram_torch.models.arc_standard.learner import EM_ITERATIONS
from depngram_torch.models.arc_standard.treebank import Decisions
from depngram_torch.text.sentence import Sentence


def keep_trees(
    model: ArcStandardModel, forest: RandomForest, count: int, dev: list[Sentence]
) -> None:
    device = model.parser.known.device
    smaller = RandomForest(forest.trees[:count], len(model.scheme.tags), len(model.vocabulary))
    held_out = HeldOut(smaller, Decisions.of(dev, model.vocabulary, model.scheme, device))
    weights = first_weights(device)
    for _ in range(EM_ITERATIONS):
        weights = held_out.improve(weights)
    model.parser.forest, model.parser.smoothing = smaller, weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", metavar="RUN", type=Path)
    parser.add_argument("dev", metavar="DEV")
    parser.add_argument("--beams", type=int, nargs="*", default=[1, 2, 5, 10, 20, 50, 100])
    parser.add_argument("--trees", type=int, nargs="*", default=[1, 2, 4, 8, 16])
    parser.add_argument("--every", type=int, default=1, help="score every Nth sentence of DEV")
    parser.add_argument("--paper-merit", action="store_true", help="as model.item_cost=null")
    options = parser.parse_args()

    model = depngram_torch.load(options.run)
    if not isinstance(model, ArcStandardModel):
        parser.error(f"{options.run} is not an arc_standard run")
    dev = list(filter(model.takes, read_sentences(options.dev, model.preprocessing)))
    scored = dev[:: options.every]
    words = sum(map(len, scored))
    settings = replace(model.settings, item_cost=None) if options.paper_merit else model.settings
    forest = model.parser.forest

    print(f"{len(scored):,} sentences, {words:,} words")
    print("beam  trees  perplexity  words a CPU second")
    with SummaryWriter(options.run / "curves") as board:

        def measure(curve: str, step: int) -> None:
            started = time.process_time()
            perplexity = math.exp(-float(model.log_probs(scored).sum()) / words)
            speed = words / (time.process_time() - started)
            beam, trees = model.settings.beam, len(model.parser.forest.trees)
            print(f"{beam:4}  {trees:5}  {perplexity:10.1f}  {speed:18.0f}", flush=True)
            board.add_scalar(
                f"perplexity{'_paper_merit' * options.paper_merit}/{curve}", perplexity, step
            )

        for beam in options.beams:
            model.settings = replace(settings, beam=beam)
            measure("by_beam", beam)
        model.settings = settings
        for count in options.trees:
            keep_trees(model, forest, count, dev)
            measure("by_trees", len(model.parser.forest.trees))


if __name__ == "__main__":
    main()
