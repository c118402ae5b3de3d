"""Abilities: the calls that only some models have, and the refusal that the others give.

An ability is a subclass of `TrainedModel` that is marked with `@ability`. A model opts in by
inheriting from it, and a task asks for it with `require`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from depngram_torch.errors import UserError

A = TypeVar("A")
C = TypeVar("C", bound=type)

REFUSALS: dict[type, str] = {}  # for each ability, what follows "A depngram model"
OWNERS: dict[str, type] = {}  # the ability that each public name belongs to


class MissingAbility(UserError, AttributeError):
    """Also an `AttributeError`, so that `hasattr(model, "order")` is false and not an error."""


def ability(refusal: str) -> Callable[[C], C]:
    """Mark a class as an ability. `refusal` says what other models cannot do, and the remedy."""

    def register(cls: C) -> C:
        REFUSALS[cls] = refusal
        inherited = dir(cls.__bases__[0])
        OWNERS.update({name: cls for name in vars(cls) if name[0] != "_" and name not in inherited})
        return cls

    return register


def require(model: Any, wanted: type[A]) -> A:
    """`model` if it has the ability `wanted`; otherwise raise the one-line refusal."""
    if isinstance(model, wanted):
        return model
    raise missing_ability(model, wanted)


def missing_ability(model: Any, wanted: type) -> MissingAbility:
    return MissingAbility(
        f"The {model.kind} model {model.refusals.get(wanted) or REFUSALS[wanted]}"
    )
