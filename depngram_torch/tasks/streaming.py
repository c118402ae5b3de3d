"""Reading sentences a chunk at a time, so that memory does not grow with the input."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from queue import Empty, Queue
from threading import Thread

from depngram_torch.errors import UserError
from depngram_torch.text.sentence import Sentence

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
