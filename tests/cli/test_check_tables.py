"""`mpp check` on studies with levels, noise, scatter and gradients."""

import pytest

from mpp_dist.cli.check import check
from mpp_dist.errors import RunError, StudyError

STUDY = """
budget = 10
objectives.f = "minimize"
variables.x = { min = 0, max = 4 }
simulation = { function = "model.py:simulate", timeout = "1m" }
"""
LEVELS = "[fidelities]\ncoarse = { cost = 0.1, cells = 2 }\nfine = { cells = 8 }\n"
GRADIENTS = '[gradients]\nf = "df"\n'


@pytest.fixture
def study(tmp_path):
    def write(tables, returned, text=STUDY):
        (tmp_path / "model.py").write_text(f"import os\ndef simulate(d):\n    return {returned}\n")
        (tmp_path / "study.toml").write_text(text + tables)
        return tmp_path / "study.toml"

    return write


def words(text):
    return " ".join(text.split())


def test_each_level_is_simulated_unless_one_is_chosen(study, capsys):
    path = study(LEVELS, "{'f': d['x'] * d['cells']}")
    check(path)
    assert "Levels coarse fine f 4 16 declared cost 0.1 1 " in words(capsys.readouterr().out)
    check(path, fidelity="coarse")
    printed = capsys.readouterr().out
    assert "At level coarse" in printed and "fine" not in printed and "Time" not in printed
    with pytest.raises(StudyError, match="did you mean 'coarse'"):
        check(path, fidelity="corse")


def test_levels_that_change_nothing_and_unused_ones_get_warnings(study, capsys):
    check(study(LEVELS + '[search]\nmethod = "sample"', "{'f': 1}"))
    said = capsys.readouterr().err
    assert "warning: levels are alike" in said and "warning: coarse levels unused" in said


def test_a_failure_names_its_level(study):
    with pytest.raises(RunError, match="failed at level coarse"):
        check(study(LEVELS, "{'f': 1 / (2 - d['cells'])}"))


def test_noise_and_scatter_are_shown(study, capsys):
    tables = "noise.f.output = 'e'\nuncertain.load = { mean = 5, scatter = '10%' }\n"
    tables += "constraints.f = { max = 99, probability = 0.99 }\n"
    returned = "{'f': d['load'], 'e': 0.5, 'seeded': int(os.environ['MPP_SEED']) > 0}"
    check(study(tables, returned, STUDY.replace("max = 4", "max = 4, scatter = 0.1")), ["load=6"])
    printed, said = map(words, capsys.readouterr())
    assert "load 6 normal, standard deviation 0.6; an uncertain input" in printed
    assert "f 6 minimize, noise e, <= 99 with a probability of 0.99, nominally: met" in printed
    assert "e 0.5 noise of f" in printed and "warning: scatter beyond bounds" in said


def test_a_missing_gradient_is_a_warning_and_a_missing_table_an_error(study, capsys):
    path = study(GRADIENTS, "{'f': 1}")
    check(path)
    assert "warning: gradients missing: 'df' is missing" in capsys.readouterr().err
    with pytest.raises(StudyError, match="the study has none"):
        check(study("", "{'f': 1}"), gradients=True)


def test_a_wrong_sign_is_found_though_the_middle_is_the_optimum(study, capsys):
    returned = "{'f': (d['x'] - 2) ** 2, 'df': [2 * (2 - d['x'])], 'g': d['x'], 'dg': [1]}"
    path = study(f'constraints.g.max = 9\n{GRADIENTS}g = "dg"', returned)
    with pytest.raises(RunError, match="f: every derivative has the wrong sign"):
        check(path, gradients=True)
    assert "f df 200.0% wrong g dg 0.0% agrees" in words(capsys.readouterr().out)
    assert [each.name for each in path.parent.glob("runs/*/work/*")] == ["1"]


def test_the_reason_for_an_unusable_gradient_of_a_drivers_list_is_shown(study, capsys):
    driver = """command = "echo 1 2 3 [4] [5 6] > results.out #", format = "dakota\""""
    text = STUDY.replace('function = "model.py:simulate"', driver)
    check(study('constraints.g = { max = 9, count = 2 }\ngradients.g = "dg"', None, text))
    printed, said = map(words, capsys.readouterr())
    assert "results.out, gradient 2 has 2 numbers, and 1 were asked for Work" in printed
    assert "'dg' has no usable numbers for item 2" in said
