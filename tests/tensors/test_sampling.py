import pytest

from torch_trpca.tensors._sampling import subtensor_shape


@pytest.mark.parametrize(
    ("shape", "entries", "power", "sides"),
    [
        ((100, 400), 400, 0, [20, 20]),
        ((100, 400), 400, 1, [10, 40]),
        ((500, 3, 500), 1200, 0, [20, 3, 20]),
        ((5, 6), 1000, 0, [5, 6]),
        ((2, 10_000), 50, 1, [1, 50]),
    ],
)
def test_a_subtensor_shares_its_entries_among_the_modes(shape, entries, power, sides):
    assert subtensor_shape(shape, entries, power, round) == sides
