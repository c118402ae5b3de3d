"""Where indexed batches wait between iterations: on a GPU, in main memory, or in a mapped file."""

import mmap
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import psutil
import torch
from torch import Tensor

from depngram_torch.corpus.batches import B
from depngram_torch.runtime import memory

CPU = torch.device("cpu")
# Batches go to a file once the process holds an eighth of what is still free, or a gigabyte.
# While memory is free the system caches that file, so reading it back costs little.
MEMORY_SHARE, MOST_HELD = 8, 10**9
SMALLEST_MAPPED = 1 << 18  # bytes of a batch
FILE_BYTES = 1 << 28


def _folder() -> str:
    """The temporary folder, unless that is itself in memory, as `/tmp` often is."""
    folder = tempfile.gettempdir()
    mounts = [
        m for m in psutil.disk_partitions(all=True) if Path(folder).is_relative_to(m.mountpoint)
    ]
    in_memory = mounts and max(mounts, key=lambda mount: len(mount.mountpoint)).fstype == "tmpfs"
    return "/var/tmp" if in_memory and Path("/var/tmp").is_dir() else folder


def resident_bytes(size: int, in_files: bool = False) -> int:
    """How much main memory batches of this many bytes in all will take."""
    on_disk = shutil.disk_usage(_folder()).free - FILE_BYTES
    return max(size - on_disk, 0 if in_files else min(size, _memory_budget()))


def _memory_budget() -> int:
    return min(memory.available(CPU) // MEMORY_SHARE, MOST_HELD)


class BatchStore:
    """The files have no name, so they go with the last batch that uses them, or with a kill."""

    mapping: mmap.mmap  # of `file`

    def __init__(self, device: torch.device, in_files: bool = False) -> None:
        """`in_files` keeps no large batch in main memory, even while there is room."""
        self.device, self.in_files = device, in_files
        self.file: IO[bytes] | None = None

    def keep(self, batch: B) -> B:
        """The batch: on a GPU while half of it is free, else on the host, else in a file."""
        if self.device.type == "cuda":
            if memory.available(self.device) > torch.cuda.mem_get_info(self.device)[1] / 2:
                return batch
            batch = batch.to(CPU)
        size = sum(tensor.nbytes + mmap.PAGESIZE for tensor in batch.tensors())
        held = psutil.Process().memory_info().rss if size > SMALLEST_MAPPED else 0
        if not held or (held < _memory_budget() and not self.in_files):
            return batch
        try:
            return self._map_to_file(batch, size)
        except OSError:  # a full disk; memory may still do
            self.close()
            return batch

    def close(self) -> None:
        if self.file:
            with suppress(OSError):  # on a full disk, it fails to flush once more
                self.file.close()
        self.file = None

    def _map_to_file(self, batch: B, size: int) -> B:
        if not self.file or self.file.tell() + size > len(self.mapping):
            self.close()
            self.file = tempfile.TemporaryFile(dir=_folder())  # noqa: SIM115
            self.file.truncate(max(size, FILE_BYTES))
            self.mapping = mmap.mmap(self.file.fileno(), 0)
        file, mapping, start = self.file, self.mapping, self.file.tell()

        def written(tensor: Tensor) -> Tensor:
            # Through the file and not the map, where a full disk would be a signal, not an error.
            offset, count = file.tell(), tensor.numel()
            file.write(tensor.contiguous().numpy().data)
            file.seek(-file.tell() % mmap.PAGESIZE, 1)
            flat = torch.frombuffer(mapping, dtype=tensor.dtype, count=count, offset=offset)
            return flat.view(tensor.shape)

        batch = batch.map(written)
        file.flush()
        return replace(batch, release=_page_releaser(mapping, start, file.tell() - start))


def _page_releaser(mapping: mmap.mmap, start: int, size: int) -> Callable[[], None] | None:
    """Windows has no `madvise`, and drops the pages by itself when memory is short."""
    if not hasattr(mapping, "madvise"):
        return None
    return partial(mapping.madvise, mmap.MADV_DONTNEED, start, size)
