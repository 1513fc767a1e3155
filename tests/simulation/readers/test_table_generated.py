"""A quick run of `python -m benchmarks.readers`: generated tables whose values are known."""

from collections import Counter

import pytest

from benchmarks.readers.layouts import STYLES
from benchmarks.readers.trial import is_clear, read_samples, verdict

pytestmark = pytest.mark.slow


def test_a_generated_table_gives_its_true_value_or_a_cause():
    wrong, clear, refused, right = [], 0, [], Counter()
    for seed, case, outcome in read_samples(range(2000)):
        result = verdict(case.value, outcome.value)
        clear += is_clear(case)
        if result == "wrong":
            wrong.append(seed)
        elif result == "right":
            right.update(case.kinds)
        elif is_clear(case):
            refused.append(seed)
    assert wrong == []
    assert len(refused) < 0.01 * clear, refused
    kinds = [*STYLES, "numbers as names", "vectors", "spaced labels", "colours", "messages", "ragged ends"]
    assert min(right[kind] for kind in [*kinds, "pages", "blocks", "where", "over"]) >= 10
