"""front.csv follows the estimates, for which no result waits."""

import csv
import itertools
import threading

import pytest

import mpp_dist as mpp
from mpp_dist.evaluation import Estimate, Outcome
from mpp_dist.run import housekeeping
from mpp_dist.run.proposals.proposer import Proposer
from mpp_dist.search.engine import Search
from tests.run.inline import Notices, run_inline
from tests.support import wait_for

STUDY = {
    "variables": {"x": {"min": 0, "max": 1}},
    "objectives": {"f": "minimize"},
    "constraints": {},
    "search": {"method": "sample"},
    "budget": 12,
    "outcome": lambda design: Outcome("ok", {"f": design["x"] + 0.3 * (design["x"] * 1000 % 1)}),
}


def front_file(directory):
    rows = csv.DictReader((directory / "front.csv").read_text().splitlines())
    return [(int(row["id"]), float(row["f"])) for row in rows]


def test_declaring_noise_judges_a_finished_run_again(tmp_path):
    run_inline(tmp_path, **STUDY)
    simulated_values, display = front_file(tmp_path), Notices()
    ended, simulated = run_inline(tmp_path, **STUDY, noise={"f": 0.1}, display=display)
    assert (ended.result.state, simulated) == ("finished", [])
    assert "changed, so every evaluation is judged again: noise.f: added" in display.texts
    (believed,) = mpp.load(tmp_path).front
    assert front_file(tmp_path) == [(believed.id, pytest.approx(believed.values["f"]))] != simulated_values


def test_a_fit_that_is_slow_and_then_fails_holds_up_no_result(tmp_path, monkeypatch):
    def estimates(problem, evaluations):
        wait_for(lambda: (tmp_path / "run.json").exists() and mpp.load(tmp_path).spent == 12, "every result")
        raise ArithmeticError

    monkeypatch.setattr(housekeeping, "estimates", estimates)
    history = run_inline(tmp_path, **STUDY, noise={"f": 0.1})[0].result.history
    assert (history.ending, front_file(tmp_path)) == ("finished", [])
    assert "ArithmeticError" in history.warnings["the estimates failed"]["detail"]


def test_a_run_stalls_by_its_estimates_and_stays_so(tmp_path, monkeypatch):
    is_asked, is_ending, ask, stop_search = threading.Event(), threading.Event(), Search.ask, Proposer.stop

    def all_alike(problem, evaluations):
        assert not evaluations or is_asked.wait(60)
        return [Estimate.of(each, outputs={"f": 1.0}) for each in evaluations]

    def ask_late(search, seconds):
        """The verdict comes while the tenth proposal is in the making."""
        if search.count == 9:
            is_asked.set()
            assert is_ending.wait(60)
        return ask(search, seconds)

    def end_search(proposer):
        if is_asked.is_set():
            is_ending.set()
        stop_search(proposer)

    monkeypatch.setattr(Proposer, "stop", end_search)
    monkeypatch.setattr(housekeeping, "estimates", all_alike)
    monkeypatch.setattr(Search, "ask", ask_late)
    values, stop = itertools.count(step=-1.0), {"stalled": {"simulations": 5, "gain": 1e-9}}
    study = STUDY | {"budget": 10**6, "noise": {"f": 0.1}, "stop": stop}
    study["outcome"] = lambda design: Outcome("ok", {"f": next(values)})
    result = run_inline(tmp_path, **study)[0].result
    assert result.reason.startswith("stop.stalled") and not result.history.pending
    ended, simulated = run_inline(tmp_path, **study)
    assert (ended.result.state, simulated) == ("finished", [])
