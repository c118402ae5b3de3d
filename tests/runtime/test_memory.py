import sys
from types import SimpleNamespace

import psutil
import pytest
import torch

from depngram_torch.runtime import memory

CPU, MB = torch.device("cpu"), 10**6


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/step/memory.current": 1,
                "job/memory.max": 50 * MB,
                "job/memory.current": 30 * MB,
                "job/memory.stat": f"anon 5\ninactive_file {4 * MB}",
            },
        ),
        (
            "5:cpu:/\n4:memory:/seen/only/by/the/host",
            {
                "memory/memory.limit_in_bytes": 50 * MB,
                "memory/memory.usage_in_bytes": 30 * MB,
                "memory/memory.stat": f"total_inactive_file {4 * MB}",
            },
        ),
    ],
)
def test_an_enclosing_cgroup_caps_all_its_ranks(tmp_path, monkeypatch, own, files):
    for name, content in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.available(CPU) == 24 * MB
    assert memory.available(CPU, local_ranks=2) == 12 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced only on Linux")
def test_ulimit_counts_what_is_already_mapped():
    process = psutil.Process()
    limits = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 200 * MB, limits[1]))
    try:
        room = memory.available(CPU)
    finally:
        process.rlimit(psutil.RLIMIT_AS, limits)
    assert room == pytest.approx(200 * MB, rel=0.1)


def test_a_gpu_has_its_free_memory_and_its_idle_cache(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (100, 1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 50)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 30)
    assert memory.available(torch.device("cuda", 0)) == 120


def test_other_errors_are_not_taken_for_exhaustion():
    with pytest.raises(RuntimeError, match="size"), memory.explaining_exhaustion("use less"):
        torch.ones(2) + torch.ones(3)


def test_the_heap_is_trimmed_only_when_it_has_grown(monkeypatch):
    held, trimmed = [], []
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=held[-1]))
    monkeypatch.setattr(memory, "trim", lambda: trimmed.append(held[-1] // MB))
    trimmer = memory.Trimmer()
    for size in (500, 600, 700, 650, 750, 300, 450):
        held.append(size * MB)
        trimmer()
    assert trimmed == [700, 450]
    for size in (300, 500, 600):  # two threads need twice the room
        held.append(size * MB)
        trimmer(2)
    assert trimmed[2:] == [600]
