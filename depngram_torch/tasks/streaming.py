"""Answering a pipe as its lines come, and naming the lines that cannot be scored."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from queue import Empty, Queue
from threading import Thread
from typing import Any, TypeVar

from depngram_torch.corpus.chunks import T, chunks
from depngram_torch.corpus.reader import UnreadLine
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.runtime.memory import is_exhaustion
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

R = TypeVar("R")

NAMED_LINES = 10  # of those past the length limit; later ones are only counted
PAUSE = 0.02  # seconds of silence after which a pipe's sentences are answered
READ_AHEAD = 256  # items of a pipe; few, since each may be a long document


def live_chunks(items: Iterable[T]) -> Iterator[list[T]]:
    """`chunks` for a pipe or a terminal, whose writer may be waiting for an answer."""
    arrived: Queue[T | Exception | None] = Queue(READ_AHEAD)
    ended = False

    def read(_held_open: object) -> None:
        try:
            for item in items:
                arrived.put(item)
            arrived.put(None)
        except Exception as error:
            arrived.put(error)

    def until_a_pause() -> Iterator[T]:
        nonlocal ended
        item = arrived.get()
        with suppress(Empty):
            while item is not None and not isinstance(item, Exception):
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
    """Counts the sentences that are too long to be scored, and names the first few as they come."""

    def __init__(self, model: TrainedModel[Any], source: str) -> None:
        self.model = model
        self.source = source
        self.count = 0
        self.longest = 0
        self._out_of_memory = False  # whether that, and not the user, set the model's limit

    def scored(self, sentences: list[Sentence], work: Callable[[list[Sentence]], R]) -> R:
        """`work(sentences)`. A sentence that exhausts the memory loses no other.

        The model's limit is then lowered to leave it out, and `work` is called again.
        """
        for sentence in sentences:
            if isinstance(sentence, UnreadLine):
                self._name(sentence, f"{sentence.fault}, so it is not scored; split it")
            elif sentence.tokens and not self.model.takes(sentence):
                self._past_the_limit(sentence)
        while True:
            try:
                return work(sentences)
            except (MemoryError, RuntimeError) as error:
                taken = list(filter(self.model.takes, sentences))
                if not taken or not is_exhaustion(error):
                    raise
            longest = max(taken, key=len)
            if len(longest) == 1 or (len(taken) > 1 and _fits(self.model, longest)):
                raise MemoryError
            self.model.length_limit, self._out_of_memory = len(longest) - 1, True
            for sentence in taken:
                if len(sentence) == len(longest):
                    self._past_the_limit(sentence)

    def close(self) -> int:
        if self.count > NAMED_LINES:
            would_help = self.longest and not self._out_of_memory
            remedy = f"; length_limit={self.longest} would take them" if would_help else ""
            logger.warning(f"{self.source}: {self.count:,} lines in all were not scored{remedy}.")
        return self.count

    def _past_the_limit(self, sentence: Sentence) -> None:
        self.longest = max(self.longest, len(sentence))
        words = f"{len(sentence):,} words"
        if self._out_of_memory:
            fault = f"{words} need more memory than there is, so the line is not scored; split it"
        else:
            fault = (
                f"{words} are past the limit of {self.model.length_limit}, so the line is not "
                "scored; split it, or raise length_limit"
            )
        self._name(sentence, fault)

    def _name(self, sentence: Sentence, fault: str) -> None:
        self.count += 1
        if self.count <= NAMED_LINES:
            logger.warning(f"{self.source}, line {sentence.line}: {fault}.")


def _fits(model: TrainedModel[Any], sentence: Sentence) -> bool:
    try:
        model.log_probs([sentence])
    except (MemoryError, RuntimeError) as error:
        if is_exhaustion(error):
            return False
        raise
    return True
