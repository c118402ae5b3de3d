"""Tensors on disk: safetensors, under a checksum that is kept in a JSON file beside them."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.runtime.atomic import damaged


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
    """On a CPU the tensors are mapped from the file, not copied."""
    verify(path, expected)
    try:
        return load_file(path, device=str(device))
    except SafetensorError as error:
        raise damaged(path, str(error)) from error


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
