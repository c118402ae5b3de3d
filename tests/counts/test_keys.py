import torch
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.counts import keys
from depngram_torch.counts.ngrams import count_occurrences
from depngram_torch.runtime.indexing import total_by

numbers = st.lists(st.integers(0, 40) | st.integers(0, 2**62), max_size=30)


def tensor(values):
    return torch.tensor(values, dtype=torch.long)


@given(st.lists(numbers, max_size=5), numbers)
def test_union_and_find_agree_with_python_sets(parts, queries):
    expected = sorted({key for part in parts for key in part})
    merged = keys.union(map(tensor, parts), torch.device("cpu"))
    assert merged.tolist() == expected
    places = [expected.index(key) if key in expected else len(expected) for key in queries]
    assert keys.find(merged, tensor(queries)).tolist() == places


@given(numbers | st.lists(st.integers(-1, 9), max_size=30) | st.lists(st.integers(-1, 999)))
def test_keys_are_sorted_and_numbered(values):
    ordered, places = keys.number_keys(tensor(values))
    assert keys.sort_keys(tensor(values)).tolist() == sorted(values)
    assert ordered.tolist() == sorted(set(values))
    assert ordered[places].tolist() == values


def test_many_queries_are_sorted_and_come_back_in_place():
    evens = 2 * torch.arange(2 * keys.CACHED_KEYS)
    shape = (keys.WORTH_SORTING, 2)
    queries = torch.randint(-1, len(evens) * 3, shape, generator=torch.Generator().manual_seed(0))
    queries[0] = -1
    present = (queries % 2 == 0) & (queries <= evens[-1])
    assert torch.equal(keys.find(evens, queries), torch.where(present, queries // 2, len(evens)))


def test_union_merges_as_it_goes(monkeypatch):
    monkeypatch.setattr(keys, "MERGE_AFTER", 4)
    parts = (torch.arange(start, start + 5) for start in range(30, -1, -3))
    assert keys.union(parts, torch.device("cpu")).tolist() == [*range(35)]


@given(numbers, st.lists(st.tuples(st.integers(0, 40), st.integers(0, 9)), max_size=6))
def test_places_between_lists_the_keys_of_each_interval(values, intervals):
    ordered = sorted(values)
    low, width = tensor(intervals).view(-1, 2).T.contiguous()
    found = keys.places_between(tensor(ordered), low, low + width)
    assert list(zip(*(column.tolist() for column in found), strict=True)) == [
        (owner, place)
        for owner, (start, size) in enumerate(intervals)
        for place, key in enumerate(ordered)
        if start <= key < start + size
    ]


def test_long_histories_over_a_large_vocabulary_do_not_overflow():
    base = 2**20
    *history, outcomes = torch.randint(base, (9, 50), generator=torch.Generator().manual_seed(0))
    table = count_occurrences(history, outcomes, base).table
    events = table.find_events(8, table.find_contexts(history)[8], outcomes)
    assert sorted(events.tolist()) == [*range(50)]
    history[3] = history[3] - 1
    assert (table.find_contexts(history)[8] == 50).all()


@given(st.lists(numbers, min_size=1, max_size=5))
def test_parts_are_joined_and_let_go(parts):
    tensors = list(map(tensor, parts))
    assert keys.concatenate_(tensors).tolist() == [key for part in parts for key in part]
    assert not tensors


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(-9, 9))))
def test_totals_are_the_same_for_either_type_of_index(pairs):
    expected = [sum(value for own, value in pairs if own == group) for group in range(7)]
    groups, values = tensor(pairs).view(-1, 2).T
    for index in (groups, groups.int()):
        totals = total_by(index, values.float(), 7)
        assert (totals.tolist(), totals.dtype) == (expected, torch.float32)
