"""What one process can check. `tests/models/test_sharding.py` runs the ranks."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.counts.sharded import _Round


@given(st.lists(st.sets(st.integers(0, 9) | st.integers(0, 2**31 - 1)), min_size=1))
def test_a_round_gives_back_each_readers_places(readers):
    places, sizes = [place for own in readers for place in sorted(own)], list(map(len, readers))
    turn = _Round.of([], torch.tensor(places, dtype=torch.long), sizes, first=2**33)
    assert (turn.places.tolist(), turn.sizes) == ([2**33 + place for place in places], sizes)
