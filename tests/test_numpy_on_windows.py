"""NumPy 1 on Windows makes int32 arrays of Python's integers. Every model must bear that."""

import sys
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import torch

from depngram_torch.chart import DependencyCRF
from depngram_torch.models.registry import KINDS
from depngram_torch.protocol.trees import Parsing
from depngram_torch.scoring.word_by_word import WordByWord
from tests.contract import SENTENCES, train_tiny

# For each function, the arguments whose type it takes, and where its `dtype` may stand.
MAKERS = {
    "arange": (slice(3), 3),
    "array": (slice(1), 1),
    "asarray": (slice(1), 1),
    "full": (slice(1, 2), 2),
    "where": (slice(1, 3), 3),
    **dict.fromkeys(["maximum", "minimum"], (slice(2), 2)),
    **dict.fromkeys(["cumsum", "repeat", "resize", "tile"], (slice(1), 2)),
}


class WindowsArray(np.ndarray):
    """Its running sums stay int32, where those of other systems widen."""

    def cumsum(self, axis=None, dtype=None, out=None):
        return super().cumsum(axis, dtype or (np.int32 if self.dtype == np.int32 else None), out)


def narrow(name, *arguments, **named):
    made, (typed, dtype_place) = getattr(np, name)(*arguments, **named), MAKERS[name]
    chosen = "dtype" in named or "out" in named or len(arguments) > dtype_place
    wide = any(
        getattr(given, "dtype", None) in (np.int64, torch.int64) for given in arguments[typed]
    )
    if chosen or wide or getattr(made, "dtype", None) != np.int64 or not arguments[typed]:
        return made
    narrowed = made.astype(np.int32)
    return narrowed.view(WindowsArray) if (narrowed == made).all() else made


class WindowsNumpy:
    def __getattr__(self, name):
        return partial(narrow, name) if name in MAKERS else getattr(np, name)


def on_windows(monkeypatch):
    """Empties the caches too, or they would hold arrays that were made before."""
    for name, module in list(sys.modules.items()):
        if name.startswith("depngram_torch."):
            if getattr(module, "np", None) is np:
                monkeypatch.setattr(module, "np", WindowsNumpy())
            for value in vars(module).values():
                if callable(value) and getattr(value, "__module__", None) == name:
                    getattr(value, "cache_clear", lambda: None)()


def test_the_stand_in_narrows_only_what_numpy_chooses():
    windows = WindowsNumpy()
    assert windows.arange(3).dtype == windows.maximum((1, 2), 1).dtype == np.int32
    assert windows.arange(3, dtype=np.int64).dtype == windows.array(np.arange(3)).dtype == np.int64


def test_the_packed_chart(monkeypatch):
    scores = torch.randn(3, 9, 9, generator=torch.Generator().manual_seed(0))
    expected = DependencyCRF(scores, [8, 3, 5]).marginals
    on_windows(monkeypatch)
    with patch.object(torch, "from_numpy", wraps=torch.from_numpy) as from_numpy:
        torch.testing.assert_close(DependencyCRF(scores, [8, 3, 5]).marginals, expected)
    # Older releases of PyTorch gather and scatter by int64 alone.
    assert {call.args[0].dtype.name for call in from_numpy.call_args_list} == {"int64"}


@pytest.mark.parametrize("kind", KINDS)
def test_each_model(kind, monkeypatch):
    def results():
        model = train_tiny(kind, iterations=1).model
        found = [model.log_probs(SENTENCES * 2).tolist()]
        if isinstance(model, Parsing):
            found += [tree.heads for tree in model.parse(SENTENCES)]
        if isinstance(model, WordByWord):
            found += model.predict("the dog")
        return found

    expected = results()
    on_windows(monkeypatch)
    assert results() == expected
