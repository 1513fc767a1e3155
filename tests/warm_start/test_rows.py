"""What becomes of the rows that can't be imported as they stand, and what is said about them."""

from pathlib import Path

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.problem import Problem
from mpp_dist.study import load_study
from mpp_dist.warm_start import read_start, read_study_start
from tests.warm_start.test_start import PROBLEM

SAMPLES = Path(__file__).parent / "samples"
LINE = Problem({"x": {"min": 0, "max": 9}}, {"f": "minimize"})


@pytest.fixture
def read(tmp_path):
    def read(text, problem=LINE, **options):
        (tmp_path / "start.csv").write_text(text, encoding="utf-8")
        return read_start(tmp_path / "start.csv", problem, **options)

    return read


def fates(start):
    return {e.design["x"]: e.outputs.get("f", e.status) for e in start.evaluations} | {
        design["x"]: "simulated" for design in start.designs
    }


@pytest.mark.parametrize(
    ("heading", "good", "bad", "fate"),
    [
        *(
            ("Status", "ok", word, "failed")
            for word in ("FAIL", "Diverged", "not converged", "Error: mesh", "done, with errors", "FALSE")
        ),
        ("status", "", "crashed", "failed"),
        ("status", "Converged", "TIME LIMIT", "timeout"),
        ("state", "TrialState.COMPLETE", "TrialState.FAIL", "failed"),
        ("Solver status", "Success", "aborted", "failed"),
        ("converged", "TRUE", "FALSE", "failed"),
        ("aero_converged", "1", "0", "failed"),
        ("run_converged", "yes", "no", "failed"),
        ("solver_unconverged", "no", "yes", "failed"),
        ("failed", "0", "1", "failed"),
        ("error", "", "mesh error in cell 4", "failed"),
        ("exit code", "0", "137", "failed"),
        *(
            ("status", "ok", word, "simulated")
            for word in ("RUNNING", "max iterations", "fehlgeschlagen", "2", "NA", "not complete", "✗")
        ),
        ("converged", "TRUE", "", "simulated"),
        *(
            (heading, "True", "False", "simulated")
            for heading in (
                "sim_ended",
                "finished",
                "isComplete",
                "OpenFOAM done",
                "has_result",
                "fit_success",
            )
        ),
        *(
            (heading, "0", "1", "simulated")
            for heading in ("still running", "unfinished", "not_completed", "abaqus_failed", "PENDING_FLAG")
        ),
        ("completed", "yes", "crashed", "failed"),
        ("verdict", "PASS", "FAIL", "simulated"),
        ("", "", "Diverged", "simulated"),
        ("reason", "", "diverged", "simulated"),
    ],
)
def test_a_row_that_may_have_failed_is_never_imported_as_good(read, heading, good, bad, fate):
    start = read(f'x,f,{heading}\n1,5,{good}\n2,0,"{bad}"\n')
    assert fates(start) == {1: 5, 2: fate}
    (detail,) = start.warnings.values()
    assert "row 3" in detail and repr(bad) in detail


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("error", (0.01, 1)),
        ("rc", (0.35, 2)),
        ("state", ("solid", "liquid")),
        ("case", ("min", "max")),
        ("extended", (0, 1)),
        ("date_finished", ("1 May", "2 May")),
    ],
)
def test_a_column_that_only_sounds_like_a_status_or_a_total_is_ignored(read, heading, cells):
    start = read(f"{heading},x,f\n{cells[0]},1,5\n{cells[1]},2,6\n")
    assert (fates(start), list(start.warnings)) == ({1: 5, 2: 6}, ["start columns ignored"])


def test_a_cancelled_row_is_left_out_and_an_unknown_flag_is_pointed_out(read):
    start = read("x,f,cancel_requested,gerechnet\n1,5,False,True\n2,0,True,True\n3,0,False,False\n")
    assert fates(start) == {1: 5, 3: 0}
    assert "under 'gerechnet' marks a simulation that failed" in start.warnings["start columns ignored"]


@pytest.mark.parametrize("form", ["ply_{}", "ply[{}]", "Ply {}", "ply.{}", "params_ply_{}", "ply{} (deg)"])
@pytest.mark.parametrize("as_list", [True, False])
def test_columns_counted_from_zero_are_refused_with_a_cure_that_works(read, form, as_list):
    ply = {"min": 0, "max": 9}
    variables = {"ply": ply | {"count": 3}} if as_list else {f"ply_{n}": ply for n in (1, 2, 3)}
    problem = Problem(variables, {"f": "minimize"})
    with pytest.raises(StudyError, match=r"as ply_1 to ply_3; raise .* every such column .* becomes 'ply_1'"):
        read(",".join(map(form.format, range(3))) + ",f\n1,2,3,7\n", problem)
    (evaluation,) = read("ply_1,ply_2,ply_3,f\n1,2,3,7\n", problem).evaluations
    assert list(problem.flatten(evaluation).design.values()) == [1, 2, 3]


def test_a_clean_table_with_statuses_gives_no_warning(read):
    start = read("x,f,status\n1,5,ok\n2,,failed\n3,,timeout\n4,,\n5,6,Converged\n")
    assert (fates(start), start.warnings) == ({1: 5, 2: "failed", 3: "timeout", 4: "simulated", 5: 6}, {})


def test_valid_leaves_out_results_and_designs(read):
    start = read("x,f\n1,5\n7,0\n8,\n2,\n", valid=lambda design: design["x"] < 5)
    assert fates(start) == {1: 5, 2: "simulated"}
    assert start.warnings["start rows not valid"].endswith("row 3, row 4")


def test_an_error_in_valid_names_the_design(read):
    with pytest.raises(StudyError, match=r"ZeroDivisionError.* for \{'x': 0.0\}"):
        read("x\n0\n", valid=lambda design: 1 / design["x"])


def test_a_penalty_is_a_failure_and_a_huge_result_is_not(read):
    start = read("x,f\n1,1e30\n2,-1.00E+30\n3,1.79769e308\n4,1.989e30\n")
    assert fates(start) == {1: "failed", 2: -1e30, 3: "failed", 4: 1.989e30}
    assert "row 2 (penalty for output 'f': 1e+30" in start.warnings["start rows implausible"]


def test_a_penalty_lies_on_an_objectives_bad_side_or_on_either_of_a_constraint(read):
    problem = Problem(LINE.variables, {"f": "maximize"}, {"g": {"max": 0}})
    assert fates(read("x,f,g\n1,1e30,0\n2,-1e30,0\n3,1,-1e30\n", problem)) == {
        1: 1e30,
        2: "failed",
        3: "failed",
    }


def test_a_studys_plausible_range_decides_what_is_a_result(tmp_path):
    (tmp_path / "start.csv").write_text("x,f\n1,1e30\n2,-999\n")
    (tmp_path / "study.toml").write_text(
        'budget = 5\nvariables.x = { min = 0, max = 9 }\nobjectives.f = "minimize"\n'
        'start.from = "start.csv"\n'
        'outputs.f.plausible = { min = 0, max = 1e31 }\nsimulation.command = "true"\n'
    )
    assert fates(read_study_start(load_study(tmp_path))) == {1: 1e30, 2: "failed"}


def test_rows_outside_the_bounds_or_choices_are_left_out(read):
    problem = Problem({"x": {"min": 0, "max": 9}, "foil": {"choices": ["NACA0012"]}}, {"f": "minimize"})
    start = read("x,foil,f\n1,NACA0012,5\n9.5,NACA0012,0\n2,NACA0015,0\n3,flat,\n", problem)
    assert fates(start) == {1: 5}
    detail = start.warnings["start rows out of bounds"]
    assert all(text in detail for text in ("row 3 (x: 9.5 is outside", "row 4 (foil: 'NACA0015'", "row 5"))


def test_a_start_with_nothing_left_says_so(read):
    assert set(read("x,f\n10,1\n").warnings) == {"start rows out of bounds", "start is empty"}


def test_a_repeated_design_counts_once_and_is_simulated_if_its_results_disagree(read):
    start = read("x,f\n1,5\n1.0,5.00001\n2,6\n2,7\n3,1e30\n3,8\n")
    assert fates(start) == {1: 5, 2: "simulated", 3: 8}
    assert [e.id for e in start.evaluations] == [1, 2]
    assert "row 3 (row 2 is kept)" in start.warnings["start rows repeated"]
    assert "row 4 and row 5 (f is 6 and 7)" in start.warnings["start rows disagree"]


@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.glob("r_*")))
def test_every_layout_that_r_writes_is_read(name):
    start = read_start(SAMPLES / name, PROBLEM)
    assert [(*e.design.values(), e.status, e.outputs) for e in start.evaluations] == [
        (20.5, 2, "steel", "ok", {"mass": 1234.5, "stress": -210}),
        (1.125, 0, "béton, armé", "ok", {"mass": 0.5, "stress": 300}),
        (40, 1, "steel", "failed", {}),
    ]
    assert start.designs == [{"wall_height": 33, "ribs": 3, "material": "steel"}]
    assert ("start has row names" in start.warnings) == ("r_table" in name and "no_row_names" not in name)


def test_optunas_table_of_trials_is_read():
    start = read_start(SAMPLES / "optuna.csv", PROBLEM)
    assert [(e.status, e.outputs.get("mass")) for e in start.evaluations] == [
        ("ok", 67.8894767430067),
        ("failed", None),
    ]
    assert start.designs == [{"wall_height": 70.3712774749, "ribs": 0, "material": "steel"}]
    assert "row 4 (state is 'PRUNED', so it is left out)" in start.warnings["start rows unfinished"]
