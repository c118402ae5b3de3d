"""How much memory a process may still take, and how much it has taken."""

import ctypes
import math
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import psutil
import torch

from depngram_torch.errors import UserError

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
# For each version of cgroups, by its controller's name: the cap, the use, and the counters of the
# page cache, which is part of the use but is given back on demand.
CGROUP_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}
TRIM_AFTER = 128 << 20  # bytes, for each thread that works on batches
# What a plain RuntimeError says when memory has run out.
OUT_OF_MEMORY = re.compile(
    r"can't allocate memory|not enough memory|bad_alloc|cannot allocate"  # the CPU's allocators
    r"|could not (create|execute) a primitive$"  # oneDNN, which runs an LSTM on a CPU
    r"|can't start new thread"  # no room for its stack
    r"|out of memory|_alloc(ation)?_failed",  # CUDA's runtime and driver; cuBLAS, cuDNN
    re.IGNORECASE | re.MULTILINE,
)


def available(device: torch.device, local_ranks: int = 1) -> int:
    """The bytes left for this process, when `local_ranks` processes share the machine."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    shared = min([psutil.virtual_memory().available, *_cgroup_room()])
    return max(0, min([shared // local_ranks, *_ulimit_room()]))


def peak() -> int:
    """The most main memory that this process has held, in bytes."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def trim() -> None:
    """Give the system back what was freed in the middle of glibc's heap."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


class Trimmer:
    """Call it between batches: it trims the heap whenever the process has grown by `TRIM_AFTER`.

    A small tensor that outlives its batch splits the room of the large ones that were freed. The
    next batch's then go further up the heap, which would grow by gigabytes that nothing uses.
    """

    least = math.inf  # that the process has held after a batch, since the last trim

    def __call__(self, threads: int = 1) -> None:
        held = psutil.Process().memory_info().rss
        self.least = min(self.least, held)
        if held > self.least + threads * TRIM_AFTER:
            trim()
            self.least = math.inf  # the next batch takes its working room back, which is no growth


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def spell_bytes(count: float) -> str:
    for unit, size in (("PB", 1e15), ("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e6:.0f} MB"


def is_exhaustion(error: BaseException) -> bool:
    """Whether `error` says that memory has run out, on the host or on a GPU."""
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(OUT_OF_MEMORY.search(str(error)))


@contextmanager
def explaining_exhaustion(remedies: str) -> Iterator[None]:
    """Turns a failed allocation, by Python, NumPy or PyTorch, into a message."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_exhaustion(error):
            raise
        raise UserError(f"Ran out of memory; {remedies}.") from error


def _ulimit_room() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave."""
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                yield cap - taken


def _cgroup_room() -> Iterator[int]:
    """What the caps of a container or a batch job leave; each enclosing group may have one."""
    for line in _read(OWN_CGROUPS).splitlines():
        _, controller, name = line.split(":", 2)
        if controller not in CGROUP_FILES:
            continue
        cap_file, use_file, cache_counters = CGROUP_FILES[controller]
        own = Path(name.lstrip("/"))
        for group in (CGROUPS / controller / part for part in (own, *own.parents)):
            cap, used = _read(group / cap_file), _read(group / use_file)
            if cap.isdigit() and used.isdigit():
                counters = dict(row.split() for row in _read(group / "memory.stat").splitlines())
                cache = sum(int(counters.get(counter, 0)) for counter in cache_counters)
                yield int(cap) - int(used) + cache


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
