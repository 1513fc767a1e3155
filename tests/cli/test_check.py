import json
import re
import sys

import pytest

from mpp_dist.cli.check import check
from mpp_dist.errors import RunError, StudyError
from tests.support import mpp

PROBLEM = """
name = "pipe"
budget = 100
[variables]
inner = { min = 1, max = 9, unit = "mm" }
outer = { min = 1, max = 9 }
rate = { min = 1e-4, max = 1, scale = "log" }
bends = { min = 0, max = 4, type = "integer" }
metal = { choices = ["cast iron", "steel"] }
[objectives]
mass = "minimize"
[constraints]
loss = { max = 3 }
"""
OUTPUTS = """
[outputs]
mass = { file = "deck", regex = 'outer (\\S+)' }
loss = { file = "deck", regex = 'inner (\\S+)' }
"""
MODEL = "def simulate(design):\n    return {'mass': 1, 'loss': 2, 'note': 'a'}\n"


@pytest.fixture
def study(tmp_path):
    def write(simulation, **files):
        for name, text in files.items():
            path = tmp_path / name.replace("__", "/").replace("_", ".")
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
        (tmp_path / "study.toml").write_text(f"{PROBLEM}[simulation]\n{simulation}")
        return tmp_path / "study.toml"

    return write


def design(path):
    return json.loads((path.parent / "runs/check-pipe/work/1/design.json").read_text())


@pytest.mark.slow
def test_it_shows_what_went_in_and_where_each_output_was_read(study):
    path = study(
        f'command = "echo {{{{ metal }}}}"\ncase = "case"\nkeep = "none"\n{OUTPUTS}[cluster]\nslots = 4',
        case__deck_j2="title\ninner {{ inner }}\nouter {{ 2 * outer }}\n",
    )
    done = mpp("check", path)
    shown = [" ".join(line.split()) for line in done.stdout.splitlines()]
    expected = ["inner 5 mm", "$ echo 'cast iron'", "3 outer 10.0", "mass 10 minimize deck, line 3"]
    assert set(shown) >= {*expected, "loss 5 <= 3: not met deck, line 2"}
    assert "1 title" not in shown
    assert re.search(r"for this simulation, so about .* for 100 on 4 slots", done.stdout)
    assert f"mpp run {path}" in done.stderr
    assert design(path) == {"inner": 5, "outer": 5, "rate": 0.01, "bends": 2, "metal": "cast iron"}


@pytest.mark.slow
def test_a_failure_shows_the_log_and_exits_with_1(study):
    done = mpp(
        "check", study("""command = 'printf "meshing\\n\\033[2J\\007no licence\\n"; exit 7'"""), expect=1
    )
    assert "the simulation failed: exit code 7" in done.stderr
    assert "exit_codes = [0, 7]" in done.stderr
    assert "meshing\n  \\x07no licence" in done.stdout
    assert "runs/check-pipe/work/1 (log: mpp.log)" in done.stdout


def test_every_output_is_tried_after_one_fails(study, capsys):
    with pytest.raises(RunError, match="no match for output 'mass'"):
        check(study(f'command = "echo inner 2 > deck"\n{OUTPUTS}'))
    assert re.search(r"loss +2 +<= 3: met +deck, line 1", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "simulation", "model", "code", "message"),
    [
        (command, *rest)
        for command in ("check", "run")
        for rest in [
            (
                'function = "model.py:simulat"',
                MODEL,
                2,
                "has no function 'simulat'; did you mean 'simulate'?",
            ),
            (
                'command = "absent_solver -i deck"',
                "",
                2,
                "'absent_solver' was not found on the PATH; install it",
            ),
            (
                'function = "model.py:simulate"\nmax_consecutive_failures = 2',
                MODEL.replace("loss", "Loss"),
                1,
                "output 'loss' is missing; the simulation gave 'Loss', so rename one of them",
            ),
        ]
    ],
)
def test_a_missing_function_executable_or_output(study, command, simulation, model, code, message):
    assert message in mpp(command, study(simulation, model_py=model), expect=code).stderr


def test_a_failed_import_shows_its_line(study, capsys):
    with pytest.raises(StudyError, match="No module named 'absent_solver'"):
        check(study('function = "model.py:simulate"', model_py=f"{MODEL}import absent_solver"))
    assert 'model.py", line 3' in capsys.readouterr().out


def test_each_check_simulates_anew_with_the_values_that_are_set(study, capsys):
    path = study('function = "model.py:simulate"', model_py=MODEL)
    values = ["inner=2.5", "bends = 4", "metal=steel"]
    check(path, values)
    assert design(path) == {"inner": 2.5, "outer": 5, "rate": 0.01, "bends": 4, "metal": "steel"}
    study('function = "model.py:simulate"', model_py=MODEL.replace("1", "77"))
    check(path, values)
    assert re.findall(r"mass +(\d+)", capsys.readouterr().out) == ["1", "77"]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("inner", "expected NAME=VALUE"),
        ("iner=2", "did you mean 'inner'"),
        ("inner=10", "expected a number from 1"),
        ("inner=nan", "expected a number from 1"),
        ("bends=1.5", "expected a whole number"),
        ("metal=stel", "did you mean 'steel'"),
    ],
)
def test_a_bad_value_for_set_is_refused(study, value, message):
    with pytest.raises(StudyError, match=message):
        check(study('command = "true"'), [value])


def test_the_design_is_a_valid_one(study, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    rule = "def fits(design):\n    return design['inner'] < design['outer']\n"
    path = study('function = "model.py:simulate"\nvalid = "rule.py:fits"', model_py=MODEL, rule_py=rule)
    check(path)
    assert design(path)["inner"] < design(path)["outer"]
    with pytest.raises(StudyError, match="refused every design"):
        check(path, ["inner=9"])


def test_it_reads_the_start_table(study, capsys):
    table = "inner,outer,rate,bends,metal,mass,loss\n1,2,0.1,0,steel,1,1\n2,3,0.1,0,steel,,\n"
    check(study('function = "model.py:simulate"\n[start]\nfrom = "old.csv"', model_py=MODEL, old_csv=table))
    assert "1 evaluation at no cost, and 1 design to simulate first" in capsys.readouterr().out


def test_for_a_batch_cluster_it_prints_the_job_script_even_without_the_solver(study, capsys):
    cluster = '[cluster]\nkind = "slurm"\nslots = 4\nwalltime = "1h"\nsetup = ["module load solver"]'
    with pytest.raises(StudyError, match=r"'absent_solver' was not found.*\n.*without the setup lines"):
        check(study(f'command = "absent_solver"\n{cluster}'))
    assert re.search(r"^#SBATCH .*^module load solver$", capsys.readouterr().out, re.MULTILINE | re.DOTALL)
    check(study(f'function = "model.py:simulate"\n{cluster}', model_py=MODEL))
    assert "for 100 on 4 slots" in capsys.readouterr().out
