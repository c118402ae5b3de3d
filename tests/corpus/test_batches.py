import gc
import weakref
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.corpus.batches import bucket, map_batches

CPU = torch.device("cpu")


@given(st.lists(st.integers(1, 300), max_size=60))
def test_each_sentence_is_in_one_batch_with_little_padding(lengths):
    lengths = torch.tensor(lengths, dtype=torch.long)
    batches = bucket(lengths, torch.arange(len(lengths)), lambda length: 1 + 300 // length)
    assert sorted(row for batch in batches for row in batch.rows.tolist()) == [*range(len(lengths))]
    for batch in batches:
        assert torch.equal(batch.lengths, lengths[batch.rows])
        assert len(batch.rows) <= 1 + 300 // batch.length
        assert batch.lengths.max() <= batch.length <= 1.45 * batch.lengths.min() + 1


def cramped(room, error=torch.cuda.OutOfMemoryError):
    def work(batch):
        if len(batch.rows) > room:
            raise error("CUDA error: out of memory")
        return batch.tokens.tolist()

    return work


def one_batch():
    (batch,) = bucket(torch.full((11,), 5), torch.arange(11), lambda length: 100)
    return [replace(batch, tokens=batch.rows**2)]


@pytest.mark.parametrize("error", [torch.cuda.OutOfMemoryError, RuntimeError])
def test_a_batch_without_room_is_halved_until_it_fits(error):
    parts = list(map_batches(cramped(3, error), one_batch(), CPU))
    assert [value for part in parts for value in part] == [row**2 for row in range(11)]


def test_a_size_that_failed_is_not_tried_again():
    sizes, batches, work = [], one_batch(), cramped(3)

    def noted(batch):
        sizes.append(len(batch.rows))
        return work(batch)

    for _ in range(2):
        list(map_batches(noted, batches, CPU))
    assert sizes == [11, 6, *[3, 3, 3, 2] * 2]


def test_a_small_batch_is_filled_with_shorter_sentences():
    batches = bucket(torch.tensor([20, 9, 8, 2, 2, 2]), torch.arange(6), lambda length: 6, fill=0.5)
    assert [batch.lengths.tolist() for batch in batches] == [[20, 9, 8], [2, 2, 2]]


def test_finished_work_is_freed_without_the_garbage_collector(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)  # a worker lets go a moment later
    work = cramped(100)
    alive = weakref.ref(work)
    gc.disable()
    try:
        list(map_batches(work, one_batch(), CPU))
        del work
        assert alive() is None
    finally:
        gc.enable()


def test_one_sentence_without_room_is_an_error():
    with pytest.raises(torch.cuda.OutOfMemoryError):
        list(map_batches(cramped(0), one_batch(), CPU))
