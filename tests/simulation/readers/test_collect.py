"""Gathering outputs from `results.json` and `[outputs]` together, and judging huge values."""

import pytest

from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import Collector

READ_F = {"f": {"regex": r"(\S+)"}}


def collected(bench, results, printed="1.5\n", **top):
    job = bench.pack(top={"outputs": READ_F} | top, command="true").job
    (bench.root / "mpp.log").write_text(printed)
    if results is not None:
        (bench.root / "results.json").write_text(results)
    collector = Collector(job, bench.root)
    collector.read_files()
    return collector.outputs(), list(collector.warnings)


@pytest.mark.parametrize(
    ("results", "extras", "warnings"),
    [
        ('{"f": 9, "cells": 1200, "note": "fine"}', {"cells": 1200, "note": "fine"}, []),
        (None, {}, []),
        ('{"cells": ', {}, ["extra outputs left out"]),
        (f'{{"field": {[0.123456789] * 100_000}}}', {}, ["extra outputs left out"]),
    ],
    ids=["kept", "absent", "malformed", "too large"],
)
def test_results_json_adds_outputs_and_fails_nothing_if_none_is_needed(bench, results, extras, warnings):
    assert collected(bench, results) == ({"f": 1.5} | extras, warnings)


def test_a_results_json_that_an_entry_reads_may_have_any_form(bench):
    outputs = {"f": {"file": "results.json", "path": "[1]"}}
    assert collected(bench, "[1, 2]", outputs=outputs) == ({"f": 2}, [])


def test_an_optional_output_may_come_from_results_json(bench):
    outputs = READ_F | {"cells": {"optional": True}}
    assert collected(bench, '{"cells": 7}', outputs=outputs) == ({"f": 1.5, "cells": 7}, [])


def test_a_huge_value_is_a_penalty_only_on_an_objectives_bad_side(bench):
    with pytest.raises(SimulationError, match=r"^penalty for output 'f'"):
        collected(bench, None, "1e30\n")
    top = {"objectives": {"f": "maximize"}}
    assert collected(bench, None, "1e30\n", **top) == ({"f": 1e30}, ["outlier in output 'f'"])
    believed = {"f": READ_F["f"] | {"plausible": {"max": 1e31}}}
    assert collected(bench, None, "1e30\n", **top, outputs=believed) == ({"f": 1e30}, [])
