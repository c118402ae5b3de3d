"""A stream of sentences or documents in lists, so that memory does not grow with the input."""

from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from depngram_torch.errors import UserError
from depngram_torch.io.files import MisreadInput

T = TypeVar("T", bound=Sized)

CHUNK_SENTENCES = 20_000  # enough to fill a batch of each length
CHUNK_WORDS = 500_000
HUGE = 50_000  # words; what comes before so long a sentence does not wait for it


def chunks(items: Iterable[T]) -> Iterator[list[T]]:
    """Consecutive items. Those before a bad line are yielded before its error is raised."""
    chunk: list[T] = []
    words = 0
    try:
        for item in items:
            size = len(item)
            if size >= HUGE and chunk:
                yield chunk
                chunk, words = [], 0
            chunk.append(item)
            words += size
            if len(chunk) >= CHUNK_SENTENCES or words >= CHUNK_WORDS:
                yield chunk
                chunk, words = [], 0
    except UserError as error:
        if chunk and not isinstance(error, MisreadInput):
            yield chunk
        raise
    if chunk:
        yield chunk
