"""Settings as frozen dataclasses, built from what a user typed and checked against their types."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, fields
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from depngram_torch.errors import UserError

T = TypeVar("T")
TypedSettings = Mapping[str, Any]  # by dotted key, each value `as_typed`

PACKAGE = Path(__file__).resolve().parent
# Inside the package in a wheel, and beside it in a checkout.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"

TYPE_NAMES = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    NoneType: "null",
}


def from_mapping(cls: type[T], mapping: Mapping[str, Any], prefix: str = "") -> T:
    """Build the dataclass `cls`. Messages spell each key under `prefix`, such as "model"."""
    prefix = f"{prefix.rstrip('.')}." if prefix else ""
    known = {key.name: key for key in fields(cls) if key.init}  # type: ignore[arg-type]
    for name in mapping:
        if name not in known:
            raise unknown_key(f"{prefix}{name}", [prefix + key for key in known])
    for name, key in known.items():
        if name not in mapping and key.default is key.default_factory is MISSING:
            raise UserError(f"{prefix}{name} is not set; add {prefix}{name}=...")
    hints = get_type_hints(cls)
    return cls(**{name: checked(prefix + name, mapping[name], hints[name]) for name in mapping})


def checked(key: str, value: Any, annotation: Any) -> Any:
    """`value` as the type `annotation`."""
    try:
        return _convert(value, annotation)
    except TypeError:
        raise UserError(
            f"{key}={spell(value)} is not allowed; use {describe(annotation)}."
        ) from None


def at_least(key: str, value: float | None, lowest: float) -> None:
    if value is not None and value < lowest:
        raise UserError(f"{key}={value} is too small; use {lowest} or more.")


def within(key: str, value: float | None, lowest: float, highest: float) -> None:
    if value is not None and not lowest <= value <= highest:
        raise UserError(f"{key}={value} is out of range; use {lowest} to {highest}.")


def unknown_key(key: str, known: Iterable[str]) -> UserError:
    """An error that suggests the nearest key: by its last part, or else by its whole spelling."""
    keys = list(known)
    section, _, name = key.rpartition(".")
    names = {other.rpartition(".")[2]: other for other in keys}
    siblings = [other for other in keys if other.rpartition(".")[0] == section]
    names |= {other.rpartition(".")[2]: other for other in siblings}
    near = [names[close] for close in get_close_matches(name, names, 1, 0.7)]
    if near := near or get_close_matches(key, keys, 1, 0.85):
        return UserError(f"{key} is not a key here; did you mean {near[0]}?")
    listing = f"; use one of {', '.join(siblings or keys)}" if keys else ""
    return UserError(f"{key} is not a key here{listing}.")


def unknown_choice(key: str, value: str, choices: Sequence[str]) -> UserError:
    near = get_close_matches(value, choices, 1)
    remedy = f"did you mean {near[0]}?" if near else f"use one of {', '.join(choices)}."
    return UserError(f"{key}={value} is unknown; {remedy}")


def flatten(mapping: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in mapping.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def spell(value: Any) -> str:
    """A value as it is typed on the command line."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(spell, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "null" if value is None else str(value)


def as_typed(value: Any) -> int | float | str:
    """A number as it is, and any other value as it is typed on the command line."""
    return value if type(value) in (int, float) else spell(value)


def describe(annotation: Any) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return f"one of {', '.join(map(spell, parts))}"
    if origin in (Union, UnionType):
        return ", or ".join(map(describe, parts))
    if origin is tuple:
        return f"a list in [ ], each {describe(parts[0])}"
    return TYPE_NAMES.get(annotation, str(annotation))


def _convert(value: Any, annotation: Any) -> Any:
    """Raises `TypeError` if the value does not fit."""
    origin, parts = get_origin(annotation), get_args(annotation)
    number = isinstance(value, Real) and not isinstance(value, bool)
    if origin in (Union, UnionType):
        # The value's own type comes first, so that `str | float` leaves a number a number.
        for part in sorted(parts, key=lambda part: (part is not type(value), part is str)):
            try:
                return _convert(value, part)
            except TypeError:
                continue
    elif origin is Literal:
        if any(value == part and type(value) is type(part) for part in parts):
            return value
    elif origin is tuple:  # of any length
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_convert(item, parts[0]) for item in items)
    elif annotation is int:
        if number and (isinstance(value, Integral) or float(value).is_integer()):
            return int(value)
    elif annotation is float:
        if number and not math.isnan(value):
            return float(value)
    elif annotation is str:
        if number or isinstance(value, str | os.PathLike):  # a file or a word may be called 1984
            return str(value)
    elif isinstance(value, annotation):
        return value
    raise TypeError(annotation)
