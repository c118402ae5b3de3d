"""A stand-in for standard input."""

import io
from types import SimpleNamespace
from unittest import mock


class Trickle(io.BytesIO):
    def __init__(self, data, step):
        super().__init__(data)
        self.step = step

    def readinto(self, buffer):
        return super().readinto(buffer[: self.step])


def piped(data, step=1 << 20):
    """Standard input holds `data`, and gives at most `step` bytes at a time."""
    return mock.patch("sys.stdin", SimpleNamespace(buffer=io.BufferedReader(Trickle(data, step))))
