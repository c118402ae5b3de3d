"""Parts of a flat state dict, whose names are joined by dots."""

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")


def add_prefix(prefix: str, values: Mapping[str, T]) -> dict[str, T]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def select_prefix(prefix: str, values: Mapping[str, T]) -> dict[str, T]:
    """The values under `prefix`, named without it: the inverse of `add_prefix`."""
    start = f"{prefix}."
    return {name.removeprefix(start): v for name, v in values.items() if name.startswith(start)}
