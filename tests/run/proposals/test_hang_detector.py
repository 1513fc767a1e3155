import pytest

from mpp_dist.run.proposals.proposer import HangDetector


@pytest.mark.parametrize(
    ("spoke", "worked", "earlier", "expected"),
    [(False, False, 0, 60), (False, True, 0, 900), (False, True, 2, 3600), (True, False, 0, None)],
)
def test_a_search_that_works_gets_far_longer_than_one_that_stands_still(spoke, worked, earlier, expected):
    detector = HangDetector(0, earlier=earlier)
    found = (now for now in range(1, 5000) if detector.check(now, spoke=spoke, worked=worked))
    assert next(found, None) == expected


def test_a_night_in_suspension_is_no_hang():
    assert HangDetector(0).check(12 * 3600, spoke=False, worked=False) is None
