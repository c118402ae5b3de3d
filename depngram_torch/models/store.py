"""Saved models: a folder of safetensors and JSON, from which no code is ever run."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.models.registry import family
from depngram_torch.protocol.model import Stored, TrainedModel
from depngram_torch.runtime.atomic import damaged, encoded, read_json, replacing
from depngram_torch.runtime.device import choose_device
from depngram_torch.settings import checked, from_mapping, values_before
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.vocabulary import Vocabulary

FORMAT_VERSION = 3
MAPS_FILES = os.name != "nt"  # Windows can neither replace nor delete a file that is mapped
HEADER, WORDS, TENSORS = "model.json", "vocabulary.json", "model.safetensors"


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
    folder = Path(folder).expanduser()
    with (
        replacing(folder / HEADER) as header_draft,  # the last to move into place
        replacing(folder / WORDS) as words_draft,
        replacing(folder / TENSORS) as tensors_draft,
    ):
        words = {"words": model.vocabulary.words, "strings": model.strings()}
        words_draft.write_bytes(encoded(json.dumps(words, ensure_ascii=False)))
        header = {
            "format_version": FORMAT_VERSION,
            **describe(model),
            "sha256": {
                WORDS: checksum(words_draft),
                TENSORS: write_tensors(tensors_draft, model.tensors()),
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
    path, device = _located(path), choose_device(device)
    if not path.is_dir():
        from depngram_torch.models.kneser_ney import load_arpa

        return load_arpa(str(path), device, encoding)
    header = _read_header(path)
    with _blaming_the_header(path):
        _described(header, path)  # a newer model is refused before its tensors are read
        verify(path / WORDS, header["sha256"][WORDS])
        words = read_json(path / WORDS)
        tensors = read_tensors(path / TENSORS, header["sha256"][TENSORS], device)
        return rebuild(header, words["words"], words["strings"], tensors)


def read_preprocessing(path: str | os.PathLike[str]) -> Preprocessing | None:
    """A saved model's preprocessing, from its header alone. An ARPA file has none."""
    path = _located(path)
    if not path.is_dir():
        return None
    with _blaming_the_header(path):
        return _described(_read_header(path), path)[1]


def describe(model: TrainedModel[Any]) -> dict[str, Any]:
    """The model's kind and settings, as JSON values."""
    return {
        "model": model.kind,
        "settings": asdict(model.settings),
        "preprocessing": asdict(model.preprocessing),
        "length_limit": model.length_limit,
    }


def rebuild(
    description: Mapping[str, Any],
    words: list[str],
    strings: dict[str, list[str]],
    tensors: dict[str, Tensor],
) -> TrainedModel[Any]:
    """The model that has this `describe`, vocabulary, `strings()` and `tensors()`."""
    settings, preprocessing, length_limit = _described(description, Path())
    stored = Stored(settings, Vocabulary(words), preprocessing, tensors, strings)
    model = family(description["model"]).model.restore(stored)
    model.length_limit = length_limit
    return model


def _located(path: str | os.PathLike[str]) -> Path:
    """The run folder or the ARPA file that `path` means."""
    path = Path(path).expanduser()
    if not path.exists():
        raise UserError(f"{path} does not exist; name a run folder or an ARPA file.")
    return path.parent if path.name in (HEADER, TENSORS) else path


@contextmanager
def _blaming_the_header(folder: Path) -> Iterator[None]:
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
    version = header.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise damaged(folder / HEADER, "it has no format version")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{folder} is in format {version}, newer than this version reads "
            f"({FORMAT_VERSION}); upgrade depngram-torch."
        )
    return header


def _described(header: Mapping[str, Any], folder: Path) -> tuple[Any, Preprocessing, int | None]:
    """The settings, the preprocessing and the length limit."""
    try:
        kind = family(header["model"]).settings
        settings = from_mapping(kind, values_before(kind) | header["settings"], "model")
        keys = values_before(Preprocessing) | header["preprocessing"]
        preprocessing = from_mapping(Preprocessing, keys, "data")
        return settings, preprocessing, checked("length_limit", header["length_limit"], int | None)
    except UserError as error:
        raise UserError(
            f"{folder / HEADER} is corrupt, or needs a newer depngram-torch: {error}"
        ) from error


def write_tensors(path: Path, tensors: Mapping[str, Tensor]) -> str:
    """Returns the checksum. Only what is strided or shares its memory is copied first."""
    packed = {}
    seen = set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().contiguous()
        storage = (tensor.device, tensor.untyped_storage().data_ptr())
        packed[name] = tensor.clone() if storage in seen else tensor
        seen.add(storage)
    path.touch()
    mode = path.stat().st_mode
    try:
        save_file(packed, path)
    except SafetensorError as error:
        raise OSError(str(error).rpartition("error: ")[2]) from error
    path.chmod(mode)  # safetensors leaves a file that only its owner can read
    return checksum(path)


def read_tensors(path: Path, expected: str, device: torch.device) -> dict[str, Tensor]:
    """On a CPU the tensors are mapped from the file, not copied, if `MAPS_FILES`."""
    verify(path, expected)
    try:
        tensors = load_file(path, device=str(device))
    except SafetensorError as error:
        raise damaged(path, str(error)) from error
    if MAPS_FILES or device.type != "cpu":
        return tensors
    return {name: tensor.clone() for name, tensor in tensors.items()}


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def verify(path: Path, expected: str) -> None:
    try:
        found = checksum(path)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Copy the folder again.") from error
    if found != expected:
        raise damaged(path, "its checksum is wrong")
