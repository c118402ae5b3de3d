"""Files of tensors, in the safetensors format, with their SHA-256 checksums."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.io.atomic import damaged
from depngram_torch.runtime import slices
from depngram_torch.runtime.ranks import Ranks

IsSharded = Callable[[str], bool]  # by a tensor's name: whether each rank has only a slice of it

TYPE_NAMES = {
    **{torch.float64: "F64", torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"},
    **{torch.int64: "I64", torch.int32: "I32", torch.int16: "I16", torch.int8: "I8"},
    **{torch.uint8: "U8", torch.bool: "BOOL"},
}
INTEGERS = {8: torch.int64, 4: torch.int32, 2: torch.int16, 1: torch.uint8}  # by size


def none_sharded(name: str) -> bool:
    return False


def file_contents(
    tensors: Mapping[str, Tensor], ranks: Ranks, is_sharded: IsSharded
) -> Iterator[bytes | memoryview]:
    """The file's bytes, a piece at a time, so that rank 0 never holds a sharded tensor whole.

    The other ranks must run through their own iterator meanwhile, which sends their slices.
    The safetensors library cannot write in pieces.
    """
    # The widest first, which keeps every tensor aligned.
    names = sorted(tensors, key=lambda name: (-tensors[name].element_size(), name))
    bounds = {n: slices.bounds_of(len(tensors[n]), ranks) for n in names if is_sharded(n)}
    header, start = {}, 0
    for name, tensor in zip(names, map(tensors.__getitem__, names), strict=True):
        shape = torch.Size(bounds[name][-1:] if name in bounds else tensor.shape)
        end = start + shape.numel() * tensor.element_size()
        dtype = TYPE_NAMES[tensor.dtype]
        header[name], start = {"dtype": dtype, "shape": shape, "data_offsets": [start, end]}, end
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    yield len(text).to_bytes(8, "little") + text
    for name in names:
        flat = tensors[name].detach().flatten()
        if name in bounds:
            yield from map(_bytes, slices.gathered_pieces(flat, bounds[name], ranks))
        elif ranks.writes:
            yield from map(_bytes, flat.split(slices.PIECE))


def _bytes(values: Tensor) -> memoryview:
    numbers = values.cpu().contiguous().view(INTEGERS[values.element_size()]).numpy()
    return numbers.astype(numbers.dtype.newbyteorder("<"), copy=False).data


def write(path: Path, contents: Iterator[bytes | memoryview]) -> str:
    """Returns the checksum."""
    digest = hashlib.sha256()
    with path.open("wb") as file:
        for piece in contents:
            file.write(piece)
            digest.update(piece)
    return digest.hexdigest()


def read(path: Path, expected: str, device: torch.device, mapped: bool) -> dict[str, Tensor]:
    """`mapped` tensors on a CPU stay in the file. Others are copies, aligned as new ones are."""
    verify(path, expected)
    try:
        if mapped or device.type != "cpu":
            return load_file(path, device=str(device))
        return {name: _copy(path, name) for name in _forms(path)}
    except SafetensorError as error:
        raise damaged(path, str(error)) from error


def read_shared(
    path: Path, expected: str, device: torch.device, ranks: Ranks, is_sharded: IsSharded
) -> dict[str, Tensor]:
    """Rank 0 reads its file for all: each rank gets a slice of what is sharded, and the rest."""
    if ranks.size == 1:
        return read(path, expected, device, mapped=False)
    if ranks.writes:
        verify(path, expected)
    tensors = {}
    forms = ranks.broadcast_object(_forms(path) if ranks.writes else {})
    for name, (shape, dtype) in forms.items():
        if is_sharded(name):
            own = slices.scatter_slices(partial(_copy, path, name), shape[0], dtype, ranks)
        else:
            own = _copy(path, name) if ranks.writes else torch.empty(shape, dtype=dtype)
            ranks.broadcast_(own, 0)
        tensors[name] = own.to(device)
    return tensors


def _forms(path: Path) -> dict[str, tuple[torch.Size, torch.dtype]]:
    return {name: (tensor.shape, tensor.dtype) for name, tensor in load_file(path).items()}


def _copy(path: Path, name: str, *bounds: int) -> Tensor:
    """A tensor, or its entries from a start to an end.

    The file is mapped anew each time, so that the pages that were read are given back.
    """
    with safe_open(path, "pt") as file:
        tensor: Tensor = file.get_tensor(name)
        return (tensor[slice(*bounds)] if bounds else tensor).clone()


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
