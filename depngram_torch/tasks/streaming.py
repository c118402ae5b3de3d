"""Reading sentences a chunk at a time, so that memory does not grow with the input."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from queue import Empty, Queue
from threading import Thread
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

NAMED_LINES = 10  # of those past the length limit; later ones are only counted
CHUNK_SENTENCES = 20_000  # enough to fill a batch of each length
CHUNK_WORDS = 500_000
PAUSE = 0.02  # seconds of silence after which a pipe's sentences are answered


def chunks(sentences: Iterable[Sentence]) -> Iterator[list[Sentence]]:
    """Consecutive sentences. Those before a bad line are yielded before its error is raised."""
    chunk: list[Sentence] = []
    words = 0
    try:
        for sentence in sentences:
            chunk.append(sentence)
            words += len(sentence)
            if len(chunk) >= CHUNK_SENTENCES or words >= CHUNK_WORDS:
                yield chunk
                chunk, words = [], 0
    except UserError:
        if chunk:
            yield chunk
        raise
    if chunk:
        yield chunk


def live_chunks(sentences: Iterable[Sentence]) -> Iterator[list[Sentence]]:
    """`chunks` for a pipe or a terminal, whose writer may be waiting for an answer."""
    arrived: Queue[Sentence | Exception | None] = Queue(CHUNK_SENTENCES)
    ended = False

    def read(_held_open: object) -> None:
        try:
            for sentence in sentences:
                arrived.put(sentence)
            arrived.put(None)
        except Exception as error:
            arrived.put(error)

    def until_a_pause() -> Iterator[Sentence]:
        nonlocal ended
        item = arrived.get()
        with suppress(Empty):
            while isinstance(item, Sentence):
                yield item
                item = arrived.get(timeout=PAUSE)
            if item is not None:
                raise item
            ended = True

    # Python aborts at exit if it has to close a stream that a thread is still waiting on.
    Thread(target=read, args=[sys.stdin], daemon=True).start()
    while not ended:
        yield from chunks(until_a_pause())


class LongLines:
    """Counts the sentences past a model's length limit, and names the first few as they come."""

    def __init__(self, model: TrainedModel[Any], source: str) -> None:
        self.model = model
        self.source = source
        self.count = 0
        self.longest = 0

    def note(self, sentences: list[Sentence]) -> list[Sentence]:
        """Passes `sentences` through."""
        for sentence in sentences:
            if sentence.tokens and not self.model.takes(sentence):
                self.count += 1
                self.longest = max(self.longest, len(sentence))
                if self.count <= NAMED_LINES:
                    logger.warning(
                        f"{self.source}, line {sentence.line}: {len(sentence):,} words are past "
                        f"the limit of {self.model.length_limit}, so the line is not scored; "
                        "split it, or raise length_limit."
                    )
        return sentences

    def close(self) -> int:
        if self.count > NAMED_LINES:
            logger.warning(
                f"{self.source}: {self.count:,} lines in all were not scored; "
                f"length_limit={self.longest} would take them."
            )
        return self.count
