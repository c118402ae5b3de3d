"""Files that are written whole or not at all."""

import glob
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import Any

from filelock import FileLock, Timeout

from depngram_torch.errors import UserError

WAIT_FOR_WRITER = 2  # seconds; enough for ranks that all save one small model
IN_USE_ON_WINDOWS = (5, 32, 1224)  # what replacing a file gives while it is open or mapped


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft to write, which takes the place of `path` once it is safely on the disk.

    A second writer of the same path is refused. Each has a draft of its own, so that even where
    the file system has no locks, the file is one writer's and never a mix.
    """
    draft = path.with_name(f"{path.name}.{token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _only_writer(path):
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _only_writer(path: Path) -> Iterator[None]:
    """Holds a lock that ends with its process, and removes the drafts of a killed writer."""
    lock = path.with_name(f"{path.name}.part")
    abandoned = lock.exists()
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(lock, timeout=WAIT_FOR_WRITER))
        except Timeout:
            raise UserError(
                f"Another command is writing {path}; wait for it, or name another file."
            ) from None
        except NotImplementedError:  # some cluster file systems have no locks
            abandoned = False
        try:
            if abandoned:
                for draft in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}.part"):
                    draft.unlink(missing_ok=True)
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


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


def finite(value: Any) -> Any:
    """`value` with None for each infinity and NaN, which strict JSON cannot hold."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
