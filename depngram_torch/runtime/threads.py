"""Independent jobs side by side on the cores.

A chart's operations are too small to gain from intra-op threads, but they release the GIL,
so whole batches do run in parallel. Even a lone job goes to a worker: on a busy machine,
intra-op threads that wait for each other at every step are hundreds of times as slow.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Job = TypeVar("Job")
Result = TypeVar("Result")

MOST_WORKERS = 8  # beyond this they mostly wait for the GIL

# OpenMP's threads do not survive a fork, so a child's first parallel call would wait for ever.
# PyTorch's DataLoader gives its workers one thread for the same reason.
if sys.platform != "win32":
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def worker_count(device: torch.device) -> int:
    return min(torch.get_num_threads(), MOST_WORKERS) if device.type == "cpu" else 1


def side_by_side(
    work: Callable[[Job], Result], jobs: Sequence[Job], device: torch.device
) -> Iterator[Result]:
    """`map(work, jobs)`. Results come in order, so sums over them are reproducible."""
    count = worker_count(device)
    if count == 1:
        yield from map(work, jobs)
        return
    pool, with_grad = _pool(count, os.getpid()), torch.is_grad_enabled()

    def run(job: Job) -> Result:
        with torch.set_grad_enabled(with_grad):
            return work(job)

    running: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            running.append(pool.submit(run, job))
            if len(running) > 2 * count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Workers with one intra-op thread each. A forked `process` gets its own."""
    threads, all_started = torch.get_num_threads(), threading.Barrier(count)

    def go_serial(_: int) -> None:
        torch.get_num_threads()  # a thread's first call would undo the next line
        torch.set_num_threads(1)
        all_started.wait()

    pool = ThreadPoolExecutor(count, "depngram")
    list(pool.map(go_serial, range(count)))
    torch.set_num_threads(threads)  # the workers also changed the default for new threads
    return pool
