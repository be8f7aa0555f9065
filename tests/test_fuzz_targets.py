"""The long fuzzing runs' own checks, briefly and seeded."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scripts.fuzz_targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_seeds_are_handled(name):
    target, seeds = TARGETS[name]
    splices = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), max_size=3)

    @given(st.sampled_from(sorted(seeds())), splices)
    def check(seed, changes):
        data = bytearray(seed)
        for where, size, piece in changes:
            at = int(where * len(data))
            data[at : at + size] = piece
        target(bytes(data))

    check()
