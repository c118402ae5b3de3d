"""Time the chart beside supar's and torch-struct's, after checking that they agree.

pip install --no-deps supar==1.1.4 torch-struct==0.5
python benchmarks/chart.py [table=batches|classes|quantities] [treebank=FILE] [device=cuda]
    [class=DependencyCRF|MatrixTree|Dependency2oCRF]

`class` is for the quantities. Without `treebank`, the lengths are those of the demo corpus.
"""

import importlib.util
import random
import statistics
import sys
import time
import types
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, islice
from typing import Any

import torch
from tables import heading, row
from torch import Tensor

from depngram_torch.chart import Dependency2oCRF, DependencyCRF, DependencyNgramCRF, MatrixTree
from depngram_torch.corpus.demo import demo_lines
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.text.preprocessing import Preprocessing

Chart = Callable[[Tensor, Tensor], Tensor]
Problem = tuple[Tensor, Tensor]

OURS = DependencyCRF, MatrixTree, Dependency2oCRF
RAGGED_BATCHES = 10
SECONDS_A_CELL = 0.8  # for all the charts together


def supar_crf(name: str = "DependencyCRF") -> Any:
    """supar's class of this name."""
    # Import the charts alone: supar's own `__init__` files load its parsers and their packages.
    if "supar" not in sys.modules:
        spec = importlib.util.find_spec("supar")
        if spec is None or not spec.submodule_search_locations:
            sys.exit("This needs supar: pip install --no-deps supar==1.1.4")
        for package, folder in (("supar", ""), ("supar.utils", "/utils")):
            sys.modules[package] = types.ModuleType(package)
            sys.modules[package].__path__ = [spec.submodule_search_locations[0] + folder]
        if importlib.util.find_spec("dill") is None:
            sys.modules["dill"] = types.ModuleType("dill")
    return getattr(importlib.import_module("supar.structs.tree"), name)


def chart_of(crf: Any) -> Chart:
    return lambda scores, lengths: crf(scores, lengths).log_partition


def supar_chart() -> Chart:
    return chart_of(supar_crf())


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


def ragged(lengths: list[int], device: torch.device) -> list[Problem]:
    """Batches of 32 sentences drawn at random, each padded to its longest."""
    draws = [random.Random(seed).sample(lengths, 32) for seed in range(RAGGED_BATCHES)]
    return [(problem(32, max(own), device)[0], torch.tensor(own, device=device)) for own in draws]


def seconds(work: Callable[[], object]) -> float:
    """On one thread this is CPU time, which other programs disturb less."""
    on_gpu = torch.cuda.is_initialized()
    clock = time.process_time if torch.get_num_threads() == 1 and not on_gpu else time.perf_counter
    start = clock()
    work()
    if on_gpu:
        torch.cuda.synchronize()
    return clock() - start


def medians(works: Sequence[Callable[[], object]]) -> list[float]:
    """Seconds for each. They take turns, so that a change in the machine's speed affects all."""
    rounds: list[list[float]] = []
    while len(rounds) < 3 or sum(map(sum, rounds)) < SECONDS_A_CELL:
        rounds.append([seconds(work) for work in works])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_megabytes(work: Callable[[], object]) -> float:
    """Of the tensors that `work` allocates."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the profiler sees only this thread
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    torch.set_num_threads(threads)
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]  # type: ignore[union-attr]
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns()))) / 1e6


def batches_table(charts: list[Chart], lengths: list[int], device: torch.device) -> None:
    """A parser's batches. Each ragged batch is timed once, since a parser never sees one twice."""
    times_of = ("ours, ms", "supar, ms", "torch-struct, ms", "times as fast as supar")
    heading("sentences × words", *times_of, "first call / later", "ours, MB", "supar, MB")
    rows = []
    for size, words in ((1, 15), (32, 20), (32, 40), (32, 0), (16, 100)):
        problems = [problem(size, words, device)] if words else ragged(lengths, device)
        works = [[partial(forward_backward, chart, *p) for chart in charts] for p in problems]
        if words:
            times = medians(works[0])
            fresh = [problem(size, words + more, device) for more in (1, 2, 3, 4, 5)]
        else:
            each = [[seconds(work) for work in turn] for turn in works]
            times = [statistics.mean(column) for column in zip(*each, strict=True)]
            fresh = [(scores, (sizes - 1).clamp(min=1)) for scores, sizes in problems[:5]]
        calls = (partial(forward_backward, charts[0], *p) for p in fresh)
        first = statistics.median(seconds(call) / seconds(call) for call in calls)
        figures = (*(1e3 * t for t in times), times[1] / times[0], first)
        rows.append(([f"{size} × {words or 'ragged'}", *(f"{x:.1f}" for x in figures)], works[0]))
    for cells, (ours, supar, _) in rows:  # last, since the profiler disturbs the next timing
        row(*cells, f"{peak_megabytes(ours):.3g}", f"{peak_megabytes(supar):.3g}")


def classes_table(device: torch.device) -> None:
    """The other distributions. supar has no order 3, so that stands beside its sibling chart."""

    def summed(crf: Any, scores: list[Tensor]) -> object:
        trees = crf(scores if len(scores) > 1 else scores[0], lengths)
        return torch.autograd.grad(trees.log_partition.sum(), scores)

    def best(crf: Any, scores: list[Tensor]) -> object:
        return crf(scores[0].detach().clone(), lengths).argmax  # supar's writes on its scores

    heading("32 sentences", "words", "ours, ms", "supar, ms", "times as fast")
    matrix_tree, siblings = supar_crf("MatrixTree"), supar_crf("Dependency2oCRF")
    for words in (20, 40):
        arcs, lengths = problem(32, words, device)
        triples = torch.randn(*arcs.shape, words + 1, device=device, requires_grad=True)
        pair = [arcs, triples]
        for name, work, ours, theirs in [
            ("`MatrixTree`, sum", summed, (MatrixTree, [arcs]), (matrix_tree, [arcs])),
            ("`MatrixTree`, best tree", best, (MatrixTree, [arcs]), (matrix_tree, [arcs])),
            ("`Dependency2oCRF`", summed, (Dependency2oCRF, pair), (siblings, pair)),
            ("order 3", summed, (DependencyNgramCRF, [triples]), (siblings, pair)),
        ]:
            work(*ours)  # compiles the plan
            times = medians([partial(work, *side) for side in (ours, theirs)])
            row(name, words, *(f"{1e3 * t:.1f}" for t in times), f"{times[1] / times[0]:.1f}")


def partial_score(trees: Any, known: Tensor) -> Tensor:
    if isinstance(trees, OURS):
        return trees.score(known, partial=True)
    # supar 1.1.4's own `partial=True` fails, so give its chart the mask that it means.
    others = (torch.arange(known.shape[1]).to(known) != known[..., None]) & (known[..., None] >= 0)
    return type(trees)(
        trees.scores.masked_fill(others, -1e32), trees.lens, trees.multiroot
    ).log_partition


def nearest_siblings(heads: Tensor) -> Tensor:
    """[batch, dependent, head]: each arc's sibling as supar's `score` takes it; 0 is none."""
    siblings = torch.zeros(*heads.shape, heads.shape[1], dtype=torch.long)
    for sentence, own in enumerate(heads.tolist()):
        for word, head in enumerate(own):
            between = range(word + 1, head) if word < head else range(word - 1, head, -1)
            siblings[sentence, word, head] = next((k for k in between if own[k] == head), 0)
    return siblings


def quantities_table(kind: str, lengths: list[int], device: torch.device) -> None:
    """Values and gradients are compared in float64, with one root and with several.

    `sample()` is left out, since supar 1.1.4's raises an error.
    """
    sizes = torch.tensor(random.Random(0).sample([n for n in lengths if 3 < n <= 40], 32)).to(
        device
    )
    scores, others = (problem(32, int(sizes.max()), device)[0] for _ in range(2))
    heads = DependencyCRF(others, sizes).argmax
    known = heads.masked_fill(torch.rand(heads.shape, device=device) < 0.5, -1)
    quantities: dict[str, Callable[[Any, Any], Tensor]] = {
        "log_partition": lambda p, q: p.log_partition,
        "log_prob(heads)": lambda p, q: p.log_prob(heads),
        "score(heads, partial=True)": lambda p, q: partial_score(p, known),
        "marginals": lambda p, q: p.marginals,
        "entropy": lambda p, q: p.entropy,
        "cross_entropy(other)": lambda p, q: p.cross_entropy(q),
        "kl(other)": lambda p, q: p.kl(q),
        "max": lambda p, q: p.max,
        "kmax(5)": lambda p, q: p.kmax(5),
        "argmax": lambda p, q: p.argmax,
        "topk(5)": lambda p, q: p.topk(5),
    }

    siblings = []
    if kind == "MatrixTree":  # supar's has neither
        del quantities["kmax(5)"], quantities["topk(5)"]
    elif kind == "Dependency2oCRF":
        siblings = [torch.randn(*scores.shape, scores.shape[1], device=device)]
        in_sentence = DependencyCRF(scores, sizes).mask[..., None]
        pair = heads, nearest_siblings(heads).to(device) * in_sentence
        quantities["log_prob(heads)"] = lambda p, q: p.log_prob(pair)
        del quantities["score(heads, partial=True)"]

    def results(crf: Any, name: str, dtype: torch.dtype, multiroot: bool) -> list[Tensor]:
        inputs = [x.detach().to(dtype).requires_grad_() for x in (scores, others, *siblings)]
        # Copies, since supar's MatrixTree writes on its scores.
        given = ([x, inputs[2]] if siblings else x.clone() for x in inputs[:2])
        value = quantities[name](*(crf(own, sizes, multiroot) for own in given))
        if not value.requires_grad:
            return [value]
        return [value, *torch.autograd.grad(value.square().sum(), inputs, materialize_grads=True)]

    heading("quantity", "largest difference", "ours, ms", "supar, ms", "times as fast")
    crfs = next(crf for crf in OURS if crf.__name__ == kind), supar_crf(kind)
    # supar's MatrixTree rounds its sum to float32.
    tolerance = 1e-4 if kind == "MatrixTree" else 1e-7
    for name in quantities:
        difference = 0.0
        for multiroot in (False, True):
            ours, theirs = (results(crf, name, torch.float64, multiroot) for crf in crfs)
            torch.testing.assert_close(
                ours, theirs, rtol=tolerance, atol=tolerance, check_dtype=False
            )
            gaps = (float((a - b).abs().max()) for a, b in zip(ours, theirs, strict=True))
            difference = max(difference, *gaps)
        times = medians([partial(results, crf, name, torch.float32, False) for crf in crfs])
        cells = (f"{1e3 * t:.1f}" for t in times)
        row(
            f"`{name}`",
            f"{difference:.0e}" if difference else 0,
            *cells,
            f"{times[1] / times[0]:.1f}",
        )


def main() -> None:
    options = {"table": "batches", "treebank": "", "device": "cpu", "class": "DependencyCRF"}
    options |= dict(argument.split("=") for argument in sys.argv[1:])
    device = torch.device(options["device"])
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    if options["treebank"]:
        lengths = [len(s) for s in read_sentences(options["treebank"], Preprocessing())]
    else:
        lengths = [len(line.split()) for line in islice(demo_lines(), 5000)]
    print(f"{device}, {torch.get_num_threads()} threads\n")
    if options["table"] == "batches":
        charts = [chart_of(DependencyCRF), supar_chart(), torch_struct_chart()]
        check = problem(32, 36, device)[0], torch.arange(5, 37, device=device)
        ours, *others = (forward_backward(chart, *check) for chart in charts)
        for theirs in others:
            torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-4)
        batches_table(charts, lengths, device)
    elif options["table"] == "classes":
        classes_table(device)
    elif options["table"] == "quantities":
        quantities_table(options["class"], lengths, device)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main()
