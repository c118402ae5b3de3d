"""Standard error and the exit status: messages in place of tracebacks."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tqdm import tqdm

from depngram_torch.errors import UserError
from depngram_torch.runtime.placement import Placement

logger = logging.getLogger("depngram_torch")

RANK_PATIENCE = 10  # seconds


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


class _Lines(logging.Handler):
    """Writes the log to standard error, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        tqdm.write(level + record.getMessage(), sys.stderr)


@contextmanager
def show_log() -> Iterator[None]:
    """Shows the package's log. Ranks after the first show only their errors."""
    with ExitStack() as stack:
        if not any(isinstance(handler, _Lines) for handler in logger.handlers):
            stack.enter_context(_add_handler(_Lines()))
            stack.callback(logger.setLevel, logger.level)
            stack.callback(setattr, logger, "propagate", logger.propagate)
            logger.setLevel(logging.ERROR if Placement.from_environment().rank else logging.INFO)
            logger.propagate = False
        yield


@contextmanager
def copy_log_to(path: Path) -> Iterator[None]:
    """Appends the log to a file too."""
    file = path.open("a", encoding="utf-8", errors="backslashreplace", newline="\n")
    handler = logging.StreamHandler(file)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    handler.handleError = lambda record: None  # type: ignore[method-assign]  # a full disk
    try:
        with _add_handler(handler):
            yield
    finally:
        with suppress(OSError):
            file.close()


@contextmanager
def command() -> Iterator[None]:
    """Set up a command's output, log, signals and exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # UTF-8 whatever the locale, as input is
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    atexit.register(gc.freeze)  # spares the last collections a walk over all of PyTorch
    with show_log(), _signals(), exiting():
        yield
        sys.stdout.flush()


@contextmanager
def exiting() -> Iterator[None]:
    """Ends the process, with a message, on whatever is not a fault of the program."""
    try:
        yield
    except BrokenPipeError:  # the reader has had enough, as `head` does
        _discard_output()
        raise SystemExit(128 + 13) from None
    except KeyboardInterrupt as stop:
        logger.warning(explain(stop))
        number = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        raise SystemExit(128 + number) from None
    except (UserError, OSError, MemoryError) as error:
        message = explain(error)
        if rank := Placement.from_environment().rank:
            # Most errors strike every rank. Rank 0 says it once, and torchrun then ends this wait.
            time.sleep(RANK_PATIENCE)
            message = f"rank {rank}: {message}"
        logger.error(message)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        raise SystemExit(1) from None


def explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        message = "Interrupted."
    elif isinstance(error, MemoryError):
        message = "Ran out of memory; use less text, or shorter lines."
    elif isinstance(error, OSError):
        place = error.filename or "the output"
        message = f"Cannot use {place}: {error.strerror or error}. Check the path and its disk."
    else:
        message = str(error)
    return "\n".join([message, *getattr(error, "__notes__", [])])


@contextmanager
def _add_handler(handler: logging.Handler) -> Iterator[None]:
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def _signals() -> Iterator[None]:
    def terminate(*_: object) -> None:
        raise Terminated

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            # Only rank 0 has files to leave in order.
            if Placement.from_environment().rank:
                number, earlier = signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_DFL)
            else:
                number, earlier = signal.SIGTERM, signal.signal(signal.SIGTERM, terminate)
            stack.callback(signal.signal, number, earlier)
        yield


def _discard_output() -> None:
    """Drop the rest of the output, so that Python does not complain at exit of flushing it."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
