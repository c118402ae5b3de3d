"""Files that are written whole or not at all."""

import errno
import glob
import hashlib
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import Any

from filelock import FileLock, Timeout

from depngram_torch.errors import UserError

WAIT_FOR_WRITER = 2  # seconds; enough for ranks that all save one small model
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)  # as on some cluster file systems
IN_USE_ON_WINDOWS = (5, 32, 1224)  # what replacing a file gives while it is open or mapped


@contextmanager
def replacing(
    path: Path, before_replacing: Callable[[Path, Path], None] | None = None
) -> Iterator[Path]:
    """Yields a draft to write, which takes the place of `path` once it is safely on the disk.

    A second writer of the same path is refused. Each has a draft of its own, so that even where
    the file system has no locks, the file is one writer's and never a mix.
    `before_replacing` is called with `path` and the finished draft.
    """
    draft = path.with_name(f"{path.name}.{token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _only_writer(path):
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            if before_replacing:
                before_replacing(path, draft)
            draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _only_writer(path: Path) -> Iterator[None]:
    """Keeps other writers out, and removes the drafts of one that was killed."""
    abandoned = is_being_written(path)
    busy = f"Another command is writing {path}; wait for it, or name another file."
    with locked(_lock_file(path), busy, WAIT_FOR_WRITER) as alone:
        if abandoned and alone:
            for draft in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}.part"):
                draft.unlink(missing_ok=True)
        yield


def is_being_written(path: Path) -> bool:
    """Whether `replacing` has begun on `path`, and has not ended."""
    return _lock_file(path).exists()


def _lock_file(path: Path) -> Path:
    return path.with_name(f".{path.name}.lock")


@contextmanager
def locked(path: Path, busy: str, timeout: float = 0) -> Iterator[bool]:
    """Holds a lock that ends with its process, even on SIGKILL; raises `busy` if another has it.

    Yields False, and keeps nobody out, where the file system has no locks.
    """
    # The soft lock is the file's existence, which would outlive a killed process.
    lock = FileLock(path, timeout=timeout, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise UserError(busy) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise cannot_write(path.parent, error) from error
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


def cannot_write(path: Path, error: OSError) -> UserError:
    remedy = "Make room on that disk, or use a folder that you may write to."
    if getattr(error, "winerror", None) in IN_USE_ON_WINDOWS:
        remedy = "Close any program that has it open, or use another folder."
    return UserError(f"Cannot write {path}: {error.strerror or error}. {remedy}")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_bytes(encoded(text))


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, ensure_ascii=False, indent=2) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """The JSON object in a file that this package wrote."""
    try:
        value = json.loads(path.read_bytes())
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Copy the folder again.") from error
    except (ValueError, RecursionError) as error:
        raise damaged(path, "it is not valid JSON") from error
    if not isinstance(value, dict):
        raise damaged(path, "it is not a JSON object")
    return value


def damaged(path: Path, symptom: str) -> UserError:
    return UserError(f"{path} is truncated or corrupt: {symptom}. Copy it again, or train anew.")


def encoded(text: str) -> bytes:
    """UTF-8. A lone surrogate, as in an undecodable file name, becomes its JSON escape."""
    return text.encode("utf-8", "backslashreplace")


def short_checksum(text: str) -> str:
    return hashlib.sha256(encoded(text)).hexdigest()[:16]


def finite(value: Any) -> Any:
    """`value` with None for each infinity and NaN, which strict JSON cannot hold."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
