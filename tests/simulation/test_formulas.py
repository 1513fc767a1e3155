"""Formulas in a slot: in templates, as a last check of exact limits, and as users of outputs."""

import pytest

import mpp_dist as mpp
from mpp_dist.simulation.packaging.package import Bundle
from mpp_dist.simulation.packaging.study_warnings import study_warnings
from tests.simulation.support import trial

VARIABLES = {"x": {"min": 0, "max": 10}, "n": {"min": 1, "max": 9, "type": "integer"}}
TUBE = {
    "variables": VARIABLES,
    "formulas": {"wall": "sqrt(x) / 3", "cell count": "2 * n", "f": "max(loads) / mass"},
    "constraints": {"wall": {"max": 1}},
}


@pytest.mark.slow
def test_templates_get_exact_formulas_and_a_broken_limit_starts_no_solver(bench):
    bench.write(
        "case/results.json.j2",
        '{"mass": "{{ wall }}", "loads": [1, {{ design["cell count"] }}], "names": "{{ design | join }}"}',
    )
    simulator = bench.simulator(top=TUBE, case="case", command=f"echo {{{{ wall }}}} >> {bench.root}/calls")
    assert simulator.run(trial(1, 4.0, n=4)).outputs == {
        "mass": 0.666666666667,
        "loads": [1, 8],
        "names": "xn",
    }
    assert simulator.run(trial(2, 9.5, n=4)).reason.startswith(
        "not simulated, as it breaks a limit: wall is 1.02"
    )
    assert simulator.run(trial(3, -1.0, n=4)).reason.startswith("formula 'wall' can't be computed: sqrt(-1)")
    assert (bench.root / "calls").read_text() == "0.666666666667\n"


@pytest.mark.slow
def test_a_penalty_is_noticed_before_a_formula_can_hide_it(bench):
    simulator = bench.model("def simulate(d): return {'mass': 1e30, 'loads': [1]}", top=TUBE)
    assert simulator.run(trial(n=1)).reason.startswith("penalty for output 'mass'")


def test_a_template_cannot_use_a_formula_of_outputs(bench):
    with pytest.raises(mpp.StudyError, match="'f' is not a variable; it is a formula of 'loads'"):
        bench.pack(top=TUBE, command="echo {{ f }}")


def test_a_variable_counts_as_used_through_a_formula_whose_change_is_noticed(bench):
    def packed(wall, **others):
        top = TUBE | {"formulas": TUBE["formulas"] | {"wall": wall, **others}}
        package = bench.pack(top=top, command="echo {{ wall }} {{ n }}", timeout=9)
        bundle = Bundle({"": package}, {})
        return package.fingerprints, study_warnings(bundle, bench.study(top, command="true").problem)

    assert packed("x / 3") == packed("x/3", new="2 * x") == ({"formula wall": "x/3"}, {})
    assert "did you mean 'wall'" in packed("x", new="2 * wal")[1]["formula may be misspelt"]


@pytest.mark.parametrize(
    "declared", [{"constraints": {"pi": {"max": 9}}}, {"outputs": {"pi": {"regex": r"(\S+)"}}}]
)
def test_a_declared_output_called_pi_is_refused_before_the_run_if_a_formula_is_unclear(bench, declared):
    with pytest.raises(mpp.StudyError, match=r'formulas.f: .*outputs\["pi"\]'):
        bench.study(declared | {"formulas": {"f": "pi / x"}}, command="true").check_runnable()
    bench.study(declared | {"formulas": {"f": 'outputs["pi"] / x'}}, command="true").check_runnable()
