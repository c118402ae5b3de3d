"""What a diagram reads of the `Tree` and `Linkage` of `text/sentence.py`, which draw themselves."""

from typing import Protocol


class Tree(Protocol):
    words: list[str]
    heads: list[int]
    log_prob: float
    sentence_log_prob: float
    link_probs: list[float] | None
    posteriors: list[float] | None
    labels: list[str] | None
    tags: list[str] | None
    number: int | None
    classes: list[int] | None

    @property
    def confidence(self) -> float | None: ...


class Linkage(Protocol):
    words: list[str]
    links: list[tuple[int, int]]
    link_probs: list[float]
