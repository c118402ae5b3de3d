"""Refusing a run that would not fit in memory, with the keys that would make it fit."""

from bisect import bisect_left
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import torch

from depngram_torch.errors import UserError
from depngram_torch.protocol.learner import Learner, ShardedLearner
from depngram_torch.runtime import memory
from depngram_torch.runtime.ranks import Ranks

TOO_SMALL_TO_TELL = 50e6  # bytes; the estimates are fitted to larger models than this
MOST_RANKS = 1024


def check_memory(learner: Learner[Any], local_ranks: int) -> None:
    """Refuse a run that would not fit. With a GPU, the host and the card each hold their part."""
    device, host = learner.runtime.device, torch.device("cpu")
    places = {"main memory": host, "GPU memory": device} if device != host else {"memory": host}
    free = {name: memory.available(place, local_ranks) for name, place in places.items()}

    def needs(run: Learner[Any]) -> dict[str, int]:
        estimate = run.memory()
        if device == host:
            return {"memory": estimate.total}
        on_card = estimate.device if estimate.device > TOO_SMALL_TO_TELL else 0
        return {"main memory": estimate.host, "GPU memory": on_card}

    def fits_with_room(run: Learner[Any]) -> bool:
        return all(1.1 * size <= free[name] for name, size in needs(run).items())

    for name, size in needs(learner).items():
        if size > free[name]:
            keys = keys_that_fit(learner, fits_with_room)
            remedy = f"add {keys}" if keys else f"{learner.memory().remedies}, and use less text"
            if count := ranks_that_fit(learner, fits_with_room):
                remedy += f", or start {count:,} ranks with torchrun, each with that much free"
            raise UserError(
                f"This run needs about {memory.spell_bytes(size)} of {name}, and "
                f"{memory.spell_bytes(free[name])} is free; {remedy}"
                f"{', or use device=cpu' if places[name] != host else ''}. "
                "(train.check_memory=false tries anyway.)"
            )


def ranks_that_fit(learner: Learner[Any], fits: Callable[[Learner[Any]], bool]) -> int | None:
    """The fewest ranks under which the estimate `fits`, for a model whose table is sharded."""

    def trial(count: int) -> bool:
        other = copy(learner)
        other.runtime = replace(learner.runtime, ranks=Ranks(size=count))
        return fits(other)

    if not isinstance(learner, ShardedLearner) or not trial(MOST_RANKS):
        return None
    return bisect_left(range(MOST_RANKS), True, lo=learner.runtime.ranks.size + 1, key=trial)


def keys_that_fit(learner: Learner[Any], fits: Callable[[Learner[Any]], bool]) -> str | None:
    """Command-line keys that would make the estimate fit, or None if no keys would."""

    def trial(keys: dict[str, Any], longest: int | None = None) -> bool:
        other = copy(learner)
        other.settings = replace(learner.settings, **keys)
        if longest:
            rows = (learner.lengths <= longest).nonzero()[:, 0]
            other.lengths = learner.lengths[rows]
            if "train" in vars(learner):  # its estimate reads the encoded text
                other.train = learner.train.select(rows)
        return fits(other)

    def cut(keys: dict[str, Any]) -> list[str]:
        lengths = learner.lengths.unique().tolist()
        fitting = bisect_left(lengths, True, key=lambda longest: not trial(keys, longest))
        return [f"data.max_length={lengths[fitting - 1]}"] if fitting else []

    keys: dict[str, Any] = {}
    for name, value in learner.memory().savings:
        keys[name] = value
        if trial(keys):
            return ", or else ".join([_format_keys(keys), *cut({})])
    for option in ({}, keys):
        if found := cut(option):
            return f"{_format_keys(option)} {found[0]}".strip()
    return None


def _format_keys(keys: dict[str, Any]) -> str:
    return " ".join(f"model.{name}={value}" for name, value in keys.items())
