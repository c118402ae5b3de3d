from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pytest

from depngram_torch.errors import UserError
from depngram_torch.settings import from_mapping


@dataclass(frozen=True)
class Sample:
    order: int = 2
    rate: float = 0.5
    stops: bool = True
    path: str | None = None
    side: Literal["left", "right"] | None = None
    weights: float | tuple[float, ...] | None = None
    tags: tuple[str, ...] = ()


@pytest.mark.parametrize(
    ("key", "given", "expected"),
    [
        ("order", 1e3, 1000),
        ("rate", 1, 1.0),
        ("path", 1984, "1984"),
        ("path", Path("a"), "a"),
        ("path", None, None),
        ("side", "left", "left"),
        ("weights", 1, 1.0),
        ("weights", [1, 0.5], (1.0, 0.5)),
        ("tags", "NOUN", ("NOUN",)),
    ],
)
def test_values_take_their_annotated_type(key, given, expected):
    assert repr(getattr(from_mapping(Sample, {key: given}), key)) == repr(expected)


@pytest.mark.parametrize(
    ("key", "given", "remedy"),
    [
        ("order", 2.5, "a whole number"),
        ("order", True, "a whole number"),
        ("order", None, "a whole number"),
        ("order", float("inf"), "a whole number"),
        ("rate", float("nan"), "a number"),
        ("stops", "no", "true or false"),
        ("path", ["a"], "text"),
        ("side", "up", "one of left, right"),
        ("weights", [1, "x"], "each a number"),
    ],
)
def test_a_wrong_value_names_its_key_and_what_would_do(key, given, remedy):
    with pytest.raises(UserError, match=rf"^model\.{key}=.*{remedy}"):
        from_mapping(Sample, {key: given}, "model")


def test_an_unknown_key_gets_the_nearest_or_else_a_list():
    with pytest.raises(UserError, match=r"did you mean model\.order\?"):
        from_mapping(Sample, {"odrer": 2}, "model")
    with pytest.raises(UserError, match=r"use one of model\.order, model\.rate"):
        from_mapping(Sample, {"zzz": 2}, "model")


def test_a_key_without_a_default_is_asked_for():
    @dataclass(frozen=True)
    class Needy:
        head: str

    with pytest.raises(UserError, match="add head="):
        from_mapping(Needy, {})
