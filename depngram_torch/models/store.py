"""Saved models: a folder of safetensors and JSON, from which no code is ever run."""

import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from depngram_torch import upgrade
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.io import overwriting, tensor_files
from depngram_torch.io.atomic import damaged, encoded, is_being_written, read_json, replacing
from depngram_torch.models.registry import family
from depngram_torch.protocol.model import ModelSettings, Stored, TrainedModel
from depngram_torch.runtime.device import choose_device
from depngram_torch.runtime.ranks import Ranks
from depngram_torch.settings import checked, from_mapping
from depngram_torch.text.old_revisions import preprocessing_class
from depngram_torch.text.preprocessing import Preprocessing

MAPS_FILES = os.name != "nt"  # Windows can neither replace nor delete a file that is mapped
# Bytes. A larger file is mapped, so that processes share it and it need not fit in memory. But
# writing into a mapped file, as `cp` does, ends its readers, so a smaller one is copied.
MAPPED_FROM = 10**9
WAIT_FOR_SAVE = 3  # seconds
HEADER, WORDS, TENSORS = "model.json", "vocabulary.json", "model.safetensors"


class Description(NamedTuple):
    settings: ModelSettings
    preprocessing: Preprocessing
    length_limit: int | None


def save(model: TrainedModel[Any], folder: str | os.PathLike[str]) -> None:
    """Write a model to disk.

    Args:
        model: from `train` or `load`.
        folder: made if it is missing. A model that is there stays whole until the new one is.

    >>> import depngram_torch
    >>> save(depngram_torch.train(["the dog barks"], iterations=1), "small")
    >>> load("small").kind
    'depngram'
    """
    path = Path(folder).expanduser()
    overwriting.refuse_users_files(path, overwriting.MODEL_FILES)
    write(model, path)


def write(
    model: TrainedModel[Any], folder: Path, tensors: Iterator[bytes | memoryview] | None = None
) -> None:
    """`save`, where the bytes of the `tensors` may come from the ranks that hold their slices."""
    tensors = tensors or tensor_files.file_contents(
        model.tensors(), Ranks(), tensor_files.none_sharded
    )
    with (
        replacing(folder / HEADER) as header_draft,  # the last to move into place
        replacing(folder / WORDS) as words_draft,
        replacing(folder / TENSORS) as tensors_draft,
    ):
        words: dict[str, Any] = {"words": model.vocabulary.words, "strings": model.strings()}
        if model.vocabulary.counts:
            words["counts"] = model.vocabulary.counts
        words_draft.write_bytes(encoded(json.dumps(words, ensure_ascii=False)))
        header = {
            "format_version": upgrade.FORMAT_VERSION,
            **describe(model),
            "sha256": {
                WORDS: tensor_files.checksum(words_draft),
                TENSORS: tensor_files.write(tensors_draft, tensors),
            },
        }
        header_draft.write_bytes(encoded(json.dumps(header, ensure_ascii=False, indent=2) + "\n"))


def load(
    path: str | os.PathLike[str], device: str | torch.device = "auto", encoding: str | None = None
) -> TrainedModel[Any]:
    """Read a model from disk.

    Args:
        path: a run folder, a folder that `save` wrote, or an ARPA file.
        device: "auto" (a GPU if there is one), "cpu", "cuda" or "cuda:1".
        encoding: that of an ARPA file whose words are not UTF-8.

    Returns:
        The model, with the preprocessing that it was trained with.

    >>> import depngram_torch
    >>> save(depngram_torch.train(["the dog barks"], "kneser_ney"), "ngrams")
    >>> load("ngrams", device="cpu").vocabulary.words
    ['<unk>', '<s>', '</s>', 'barks', 'dog', 'the']
    """
    path, device = _locate_model(path), choose_device(device)
    if not path.is_dir():
        from depngram_torch.models.kneser_ney import load_arpa

        return load_arpa(str(path), device, encoding)
    deadline = time.monotonic() + WAIT_FOR_SAVE
    while True:
        before = _file_identities(path)
        try:
            model = _load_folder(path, device)
            if _file_identities(path) == before:
                return model
        except UserError:
            # `save` replaces the three files in turn, and holds the header's lock meanwhile.
            is_changing = is_being_written(path / HEADER) or _file_identities(path) != before
            if not is_changing or time.monotonic() > deadline:
                raise
        time.sleep(0.02)


def _load_folder(folder: Path, device: torch.device) -> TrainedModel[Any]:
    header, path = _read_header(folder), folder / TENSORS
    with _reporting_bad_header(folder):
        _parse_description(header, folder)  # a newer model is refused before its tensors are read
        tensor_files.verify(folder / WORDS, header["sha256"][WORDS])
        words = read_json(folder / WORDS)
        mapped = MAPS_FILES and path.is_file() and path.stat().st_size >= MAPPED_FROM
        tensors = tensor_files.read(path, header["sha256"][TENSORS], device, mapped)
        model = rebuild(header, words["words"], words["strings"], tensors)
        model.vocabulary.counts = words.get("counts")
        return model


def _file_identities(folder: Path) -> list[tuple[int, int]]:
    """Of the model's files. They change when one is replaced."""
    found = []
    for name in (HEADER, WORDS, TENSORS):
        with suppress(OSError):
            status = (folder / name).stat()
            found.append((status.st_ino, status.st_mtime_ns))
    return found


def read_preprocessing(path: str | os.PathLike[str]) -> Preprocessing | None:
    """A saved model's preprocessing, from its header alone. An ARPA file has none."""
    return read_description(path).preprocessing if _locate_model(path).is_dir() else None


def read_description(path: str | os.PathLike[str]) -> Description:
    """From the header alone, of a model that is no ARPA file."""
    folder = _locate_model(path)
    with _reporting_bad_header(folder):
        return _parse_description(_read_header(folder), folder)


def describe(model: TrainedModel[Any]) -> dict[str, Any]:
    """The model's kind and settings, as JSON values."""
    return {
        "model": model.kind,
        "settings": asdict(model.settings),
        "preprocessing": asdict(model.preprocessing) | {"revision": model.preprocessing.revision},
        "length_limit": model.length_limit,
    }


def rebuild(
    description: Mapping[str, Any],
    words: list[str],
    strings: dict[str, list[str]],
    tensors: dict[str, Tensor],
) -> TrainedModel[Any]:
    """The model that has this `describe`, vocabulary, `strings()` and `tensors()`."""
    settings, preprocessing, length_limit = _parse_description(description, Path())
    stored = Stored(settings, Vocabulary(words), preprocessing, upgrade.tensors(tensors), strings)
    model = family(description["model"]).model.restore(stored)
    model.length_limit = length_limit
    return model


def _locate_model(path: str | os.PathLike[str]) -> Path:
    """The run folder or the ARPA file that `path` means."""
    path = Path(path).expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist; name a run folder or an ARPA file.")
    return path.parent if path.name in (HEADER, TENSORS) else path


@contextmanager
def _reporting_bad_header(folder: Path) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise damaged(folder / HEADER, f"it does not describe this model ({error!r})") from error


def _read_header(folder: Path) -> dict[str, Any]:
    if not (folder / HEADER).exists():
        if (folder / "run.json").exists():
            raise UserError(f"The run in {folder} has not finished; train with resume={folder}.")
        inner = min(folder.glob(f"*/{HEADER}"), default=None)
        example = f", such as {inner.parent}," if inner else ""
        raise UserError(f"{folder} has no {HEADER}; name a run folder{example} or an ARPA file.")
    header = read_json(folder / HEADER)
    upgrade.check_version(header, folder / HEADER)
    return header


def _parse_description(header: Mapping[str, Any], folder: Path) -> Description:
    header = upgrade.description(header)
    try:
        settings = from_mapping(family(header["model"]).settings, header["settings"], "model")
        kind = preprocessing_class(header["preprocessing"].pop("revision"))
        preprocessing = from_mapping(kind, header["preprocessing"], "data")
        length_limit = checked("length_limit", header["length_limit"], int | None)
        return Description(settings, preprocessing, length_limit)
    except UserError as error:
        raise UserError(
            f"{folder / HEADER} is corrupt, or needs a newer depngram-torch: {error}"
        ) from error
