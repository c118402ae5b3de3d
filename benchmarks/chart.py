"""Time `log_partition`, forward and backward, beside supar and torch-struct.

pip install --no-deps supar==1.1.4 torch-struct==0.5
python benchmarks/chart.py [device=cuda] [words=10,15,30]
"""

import importlib.util
import sys
import time
import types
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from depngram_torch.chart import log_partition

Chart = Callable[[Tensor, Tensor], Tensor]

BATCH_SIZES = (16, 64, 256, 1024, 4096, 16384, 65536)
SECONDS_A_SIZE = 0.7
SLOWEST_CALL = 0.5  # seconds; no larger batch is tried after it


def supar_chart() -> Chart:
    # Import the charts alone: supar's own `__init__` files load its parsers and their packages.
    spec = importlib.util.find_spec("supar")
    if spec is None or not spec.submodule_search_locations:
        sys.exit(__doc__)
    for name, folder in (("supar", ""), ("supar.utils", "/utils")):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [spec.submodule_search_locations[0] + folder]
    if importlib.util.find_spec("dill") is None:
        sys.modules["dill"] = types.ModuleType("dill")
    from supar.structs.tree import DependencyCRF

    return lambda scores, lengths: DependencyCRF(scores, lengths).log_partition


def torch_struct_chart() -> Chart:
    from torch_struct import DepTree

    trees = DepTree()
    trees.multiroot = False

    def chart(scores: Tensor, lengths: Tensor) -> Tensor:
        # torch-struct wants [head, dependent], with the root's arcs on the diagonal.
        arcs = scores[:, 1:, 1:].transpose(1, 2).diagonal_scatter(scores[:, 1:, 0], 0, 1, 2)
        totals: Tensor = trees.sum(arcs, lengths=lengths)
        return totals.view(-1)

    return chart


def problem(size: int, words: int, device: torch.device) -> tuple[Tensor, Tensor]:
    scores = torch.randn(size, words + 1, words + 1, device=device, requires_grad=True)
    return scores, torch.full((size,), words, device=device)


def forward_backward(chart: Chart, scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    totals = chart(scores, lengths)
    (gradient,) = torch.autograd.grad(totals.sum(), scores)
    if scores.is_cuda:
        torch.cuda.synchronize()
    return totals.detach(), gradient


def best_speed(chart: Chart, words: int, device: torch.device) -> tuple[float, int]:
    """The lowest median microseconds a sentence, and the batch size that gave it."""
    speeds = []
    for size in BATCH_SIZES:
        scores, lengths = problem(size, words, device)
        times: list[float] = []
        while len(times) < 4 or sum(times[1:]) < SECONDS_A_SIZE:
            start = time.perf_counter()
            forward_backward(chart, scores, lengths)
            times.append(time.perf_counter() - start)
        median = sorted(times[1:])[len(times[1:]) // 2]  # the first call warms up
        speeds.append((1e6 * median / size, size))
        if median > SLOWEST_CALL:
            break
    return min(speeds)


def main() -> None:
    options = {"device": "cpu", "words": "10,15,30"} | dict(a.split("=") for a in sys.argv[1:])
    device = torch.device(options["device"])
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    charts: dict[str, Chart] = {
        "depngram-torch": log_partition,
        "supar": supar_chart(),
        "torch-struct": torch_struct_chart(),
    }
    print(f"Microseconds a sentence (batch size); {device}, {torch.get_num_threads()} threads\n")
    print("| words |", " | ".join(charts), "| speed-up |\n|---|---|---|---|---|")
    for words in map(int, options["words"].split(",")):
        scores, lengths = problem(8, words, device)
        ours, *others = (forward_backward(chart, scores, lengths) for chart in charts.values())
        for theirs in others:
            torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)
        speeds = [best_speed(chart, words, device) for chart in charts.values()]
        cells = " | ".join(f"{micros:.1f} ({size})" for micros, size in speeds)
        print(f"| {words} | {cells} | {min(speeds[1:])[0] / speeds[0][0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
