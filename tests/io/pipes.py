"""A stand-in for standard input."""

import io
from types import SimpleNamespace
from unittest import mock


class Trickle(io.BytesIO):
    def __init__(self, data, step):
        super().__init__(data)
        self.step = step

    def read1(self, size=-1):
        return self.read(min(size, self.step))


def piped(data, step=1 << 20):
    """Standard input holds `data`, and gives at most `step` bytes at a time."""
    return mock.patch("sys.stdin", SimpleNamespace(buffer=Trickle(data, step)))
