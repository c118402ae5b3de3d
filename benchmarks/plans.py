"""The size of the real plans by length and order, and the operations that one batch launches.

python benchmarks/plans.py
"""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from depngram_torch.chart.planned.executor import expectations
from depngram_torch.chart.planned.plan import Plan, plan_for
from depngram_torch.chart.planned.projective import Projective

LENGTHS, ORDERS = (5, 10, 20, 30, 50), (2, 3, 4, 5)
MOST_TERMS = 12_000_000
META = torch.device("meta")


class Launches(TorchDispatchMode):
    """Counts tensor operations that do work; each is one kernel, or a few, on a GPU."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view and "empty" not in func.__name__
        return func(*args, **(kwargs or {}))


def launches(plan: Plan) -> int:
    factors = torch.empty(len(plan.factors), 64, device=META)
    with Launches() as counter:
        expectations(plan, factors, torch.empty(64, dtype=torch.long, device=META))
    return int(counter.count)


def main() -> None:
    print("Chart items (terms) for one sentence, and operations for one batch of any size\n")
    print("| words |", " | ".join(f"order {order}" for order in ORDERS), "| operations |")
    print("|---" * (len(ORDERS) + 2) + "|")
    for length in LENGTHS:
        grammars = [Projective(length, order, stops=True) for order in ORDERS]
        plans = [plan_for(g, META) for g in grammars if g.term_estimate() < MOST_TERMS]
        cells = [f"{plan.items:,} ({plan.terms:,})" for plan in plans]
        cells += [""] * (len(ORDERS) - len(cells))
        print(f"| {length} |", " | ".join(cells), f"| {launches(plans[0]):,} |")


if __name__ == "__main__":
    main()
