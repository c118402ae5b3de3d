"""What this processor is slow at."""

import re
from functools import cache
from pathlib import Path

CPU_INFO = Path("/proc/cpuinfo")
ZEN4 = r"AuthenticAMD", r"cpu family\s*: 25\b", r"\bavx512f\b"


@cache
def numpy_sorts_slowly() -> bool:
    """On AMD's Zen 4, NumPy's AVX-512 sort takes nearly three times as long as PyTorch's.

    It rests on an instruction, the compressing store, which that processor runs as microcode.
    """
    try:
        first = CPU_INFO.read_text().partition("\n\n")[0]
    except OSError:
        return False
    return all(re.search(sign, first) for sign in ZEN4)
