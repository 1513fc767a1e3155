"""How failures are grouped, and how imported and suspect results are marked wherever they are shown."""

import csv
import io
import json
import warnings

import pytest

from mpp_dist import Evaluation, Problem, load
from mpp_dist.cli.summary import failure_table, front_table
from mpp_dist.evaluation import Outcome
from mpp_dist.report import report_json
from mpp_dist.results.failures import causes
from mpp_dist.warm_start import read_start
from tests.run.fabricate import fabricate
from tests.support import mpp

UNIT = {"min": 0, "max": 1}
PROBLEM = Problem({"x": UNIT}, {"f": "minimize", "g": "minimize"})
DOUBT = {"not converged": "the residual was 0.1; run it longer"}


def grouped(*reasons):
    failures = [Evaluation(id, {}, {}, "failed", False, reason) for id, reason in enumerate(reasons, 1)]
    return [cause.text for cause in causes(failures)]


@pytest.mark.parametrize(
    "form",
    [
        "error {}",
        "exit code 1: *** ERROR {} in element 7",
        "*** USER FATAL MESSAGE {} (SEKRRS)",
        "RuntimeError: Error #{}.",
        "OSError: [Errno {}] no",
        "forrtl: severe ({}): SIGSEGV",
        "MUMPS: INFO(1) = -{}",
        "ierr={}",
        "Error: {}",
        "exit status {}",
        "killed by signal {}",
        "FLEX-{}: no licence",
    ],
)
def test_error_codes_are_causes_of_their_own(form):
    first, second = form.format(2014), form.format(9050)
    assert grouped(first, second, second) == [second, first]


@pytest.mark.parametrize(
    ("form", "numbers", "shown"),
    [
        ("error 7 in cell {}", (940, 17, 100), "[17 to 940]"),
        ("error: {} elements are distorted.", (3, 12), "[3 or 12]"),
        ("error {} is above 0.001", (0.25, 0.5), "[0.25 or 0.5]"),
        ("error = {}", ("1e-3", "2D+01", "-1.5e2"), "[-1.5e2 to 2D+01]"),
        ("# abort {}", (2014, 9050), "[2014 or 9050]"),
        ("timeout after {} s", (60, 60), "60"),
    ],
)
def test_a_cause_gives_no_number_that_only_some_of_its_failures_have(form, numbers, shown):
    assert grouped(*map(form.format, numbers)) == [form.format(shown)]


@pytest.mark.parametrize(
    ("constraints", "header"),
    [
        ({"s": {"max": 9, "count": 2}}, "id f s_1 s_2 x"),
        ({"s": {"max": 9, "count": 60}}, "id f worst s x"),
        ({f"s_{n}": {"max": 9} for n in range(60)}, "id f x"),
    ],
)
def test_the_final_table_keeps_the_variables_beside_many_constraints(tmp_path, constraints, header):
    outputs = {
        name: [0.5] * (limit["count"] - 1) + [7.25] if "count" in limit else 7.25
        for name, limit in constraints.items()
    }
    problem = Problem({"x": UNIT}, {"f": "minimize"}, constraints)
    lines = front_table(
        load(fabricate(tmp_path, problem, [({"x": 0.125}, outputs | {"f": 1.0})]))
    ).splitlines()
    assert lines[0].split() == header.split()
    assert lines[1].split()[-2:] == ["7.25" if "s" in header else "1", "0.125"]


def test_a_long_cause_keeps_the_solvers_own_words(tmp_path):
    reason = f"missing row: {'advice ' * 60}; the solver said: error 2014"
    run = fabricate(tmp_path, PROBLEM, [({"x": 0.0}, Outcome("failed", reason=reason))])
    shown = json.loads(report_json(load(run)))["failures"]["causes"][0]["text"]
    for text in (failure_table(load(run)), shown):
        assert "missing row" in text and text.endswith("error 2014") and len(text) <= 300


def front_of_three(directory, doubts):
    """The compromise is design 2, and design 4 is dominated."""
    points = [(0, 1), (0.4, 0.4), (1, 0), (1, 1)]
    rows = [
        ({"x": id / 10}, Outcome("ok", {"f": f, "g": g, "doubts": 0}, warnings=doubts.get(id, {})))
        for id, (f, g) in enumerate(points, 1)
    ]
    return fabricate(directory, PROBLEM, rows)


def test_suspect_results_can_be_listed(tmp_path):
    run = front_of_three(tmp_path / "run", {2: DOUBT, 4: DOUBT})
    status = [" ".join(line.split()) for line in mpp("status", run).stdout.splitlines()]
    assert "2 suspect" in status[1] and {"2 0.4 0.4 0.2 suspect", "2 2, 4 not converged"} <= set(status)
    summary = load(run).summary()
    assert (summary["suspect"], summary["doubts"]) == (
        2,
        [{"cause": "not converged", "count": 2, "example": 2}],
    )
    assert "warning: not converged: the residual was 0.1" in mpp("show", run, 4).stdout
    assert json.loads(report_json(load(run)))["doubts"] == [
        {"cause": "not converged", "count": 2, "ids": [2, 4]}
    ]
    exported = mpp("export", run, "--all")
    cells = [row["result_doubts"] for row in csv.DictReader(io.StringIO(exported.stdout))]
    assert cells == ["", json.dumps(DOUBT)] * 2 and "2 suspect results (2, 4)" in exported.stderr


@pytest.mark.parametrize("form", ["csv", "json", "run"])
def test_doubts_travel_with_a_start(tmp_path, form):
    run = front_of_three(tmp_path / "run", {2: DOUBT})
    if form != "run":
        (tmp_path / form).write_text(mpp("export", run, "--all", "--format", form).stdout)
    evaluations = read_start(tmp_path / form, PROBLEM).evaluations
    assert [e.warnings for e in evaluations] == [{}, DOUBT, {}, {}]
    assert [e.outputs for e in evaluations] == [e.outputs for e in load(run).evaluations]


def test_a_suspect_design_is_never_picked_without_a_warning(tmp_path):
    run = front_of_three(tmp_path, {2: DOUBT})
    expected = "design 2 is suspect: not converged: the residual was 0.1"
    assert expected in mpp("pick", run, "--json").stderr
    done = mpp("pick", run)
    assert expected in done.stderr and done.stdout.splitlines()[2].split() == ["note", "suspect"]
    assert expected in load(run)._repr_html_()
    with pytest.warns(UserWarning, match=expected) as caught:
        assert load(run).pick().id == load(run).best("g", where="f<1").id == 2
    assert [warning.filename for warning in caught] == [__file__] * 2
    with warnings.catch_warnings(action="error"):
        assert load(run).best("f").id == 1


def test_an_uncorrected_result_puts_every_pick_in_doubt(tmp_path):
    run = front_of_three(tmp_path, {4: {"partly reread": "its files are gone"}})
    assert "could not correct 1 result (4), so the choice may be wrong" in mpp("pick", run).stderr
    with pytest.warns(UserWarning, match="--uncorrected"):
        load(run).pick()


def test_a_run_without_doubts_shows_nothing_of_them(tmp_path):
    run = front_of_three(tmp_path, {})
    for command in (["status"], ["status", "--json"], ["pick"], ["pick", "--json"], ["export"]):
        done = mpp(*command, run)
        assert not done.stderr and not any(word in done.stdout for word in ("suspect", "note", "result_"))


def test_a_journal_that_lost_its_end_is_not_read_in_silence(tmp_path):
    run = front_of_three(tmp_path, {})
    (run / "front.csv").write_text(mpp("export", run).stdout)
    journal = run / "journal.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:4]))
    assert load(run).warnings[0].startswith("journal incomplete: ")
    assert "warning: journal incomplete: " in mpp("pick", run).stderr
    journal.unlink()
    assert "is missing" in mpp("status", run, expect=1).stderr
