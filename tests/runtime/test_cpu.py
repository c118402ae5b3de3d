"""Telling the processor on which NumPy sorts slowly."""

import pytest

from depngram_torch.runtime import cpu

ZEN4 = "vendor_id\t: AuthenticAMD\ncpu family\t: 25\nflags\t\t: avx2 avx512f avx512dq\n\n"


@pytest.mark.parametrize(
    ("description", "slow"),
    [
        (ZEN4, True),
        (ZEN4.replace(" avx512f avx512dq", ""), False),  # Zen 3
        (ZEN4.replace("25", "26"), False),  # Zen 5
        (ZEN4.replace("AuthenticAMD", "GenuineIntel"), False),
        (None, False),  # not Linux
    ],
    ids=["zen4", "zen3", "zen5", "intel", "unknown"],
)
def test_only_zen4_sorts_slowly(description, slow, monkeypatch, tmp_path):
    monkeypatch.setattr(cpu, "CPU_INFO", tmp_path / "cpuinfo")
    if description:
        cpu.CPU_INFO.write_text(description)
    assert cpu.numpy_sorts_slowly.__wrapped__() is slow
