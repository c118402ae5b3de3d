import errno
import io
import shutil
from types import SimpleNamespace

import pytest
import torch

from depngram_torch.corpus import batch_store
from depngram_torch.corpus.batches import bucket
from depngram_torch.hybrids.batches import NgramBatch
from tests.contract import train_tiny

CPU = torch.device("cpu")


@pytest.fixture
def no_room(monkeypatch):
    monkeypatch.setattr(batch_store, "MEMORY_SHARE", 10**9)
    monkeypatch.setattr(batch_store, "SMALLEST_MAPPED", 0)
    monkeypatch.setattr(batch_store, "FILE_BYTES", 1 << 16)


def one_batch():
    (batch,) = bucket(torch.full((700,), 5), torch.arange(700), lambda length: 700)
    return batch.extended(NgramBatch, events=(batch.rows.int() * 3,), parts=torch.rand(700, 4).T)


def test_batches_in_files_read_the_same_after_their_pages_are_dropped(no_room):
    store, batches = batch_store.BatchStore(CPU), [one_batch() for _ in range(5)]
    kept = [store.keep(batch) for batch in batches]
    store.close()
    for batch, mapped in zip(batches, kept, strict=True):
        assert mapped.parts.data_ptr() != batch.parts.data_ptr()
        if mapped.release:
            mapped.release()
        torch.testing.assert_close(mapped.tensors(), batch.tensors(), rtol=0, atol=0)


def test_without_a_disk_a_batch_stays_in_memory(no_room, monkeypatch, tmp_path):
    monkeypatch.setattr(batch_store, "_folder", lambda: str(tmp_path / "missing"))
    batch = one_batch()
    assert batch_store.BatchStore(CPU).keep(batch) is batch


def test_on_a_full_disk_a_batch_stays_in_memory(no_room, monkeypatch, tmp_path):
    class Full(io.FileIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    file = io.BufferedRandom(Full(tmp_path / "batches", "w+"), 1 << 20)
    monkeypatch.setattr(batch_store.tempfile, "TemporaryFile", lambda dir: file)
    batch = one_batch()
    assert batch_store.BatchStore(CPU).keep(batch) is batch


def test_the_estimate_counts_what_the_disk_cannot_take(no_room, monkeypatch):
    free = batch_store.FILE_BYTES + 3 * 10**9
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=free))
    assert batch_store.resident_bytes(10**10) == 7 * 10**9


@pytest.mark.parametrize("kind", ["depngram", "hybrid"])
def test_training_from_files_gives_the_same_model(kind, request):
    in_memory = train_tiny(kind, iterations=1).model.tensors()
    request.getfixturevalue("no_room")
    torch.testing.assert_close(train_tiny(kind, iterations=1).model.tensors(), in_memory)
