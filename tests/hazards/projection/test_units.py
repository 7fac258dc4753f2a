import pytest

from hazards.projection.cases import Extent


@pytest.mark.parametrize(
    ("seen", "assumed", "doubted"),
    [
        ([2, 5, 11], [10, 25], False),  # a severe recession
        ([2, 5, 11], [0.1], True),
        ([2, 5, 11], [9, 0.1, 9], True),
        ([0.02, 0.05, 0.11], [10], True),
        ([-8, 2, 3], [-9, 0, 0.01], False),  # growth, which crosses zero
        ([-8, 2, 3], [-0.06, 0.02], True),
        ([0, 0, 1], [0], False),
        ([0.02, 3, 6], [0.05], False),  # a short rate at its floor
        ([float("nan")], [1], False),
    ],
)
def test_only_values_in_other_units_are_doubted(seen, assumed, doubted):
    extent = Extent.combined([Extent.of(seen[:1]), Extent.of(seen[1:])])
    assert (extent.warning("x", assumed) is not None) == doubted
