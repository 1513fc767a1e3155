"""The formula language, checked against Python's own, and formulas as parts of a problem."""

import ast
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpp_dist as mpp
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.formats.formulas import (
    FUNCTIONS,
    MAX_DEPTH,
    MAX_LENGTH,
    Arithmetic,
    FormulaError,
    parse_formula,
)
from mpp_dist.problem.exact import ExactFormulas

INPUTS = {"x": 1.5, "y": -0.25, "n": 3, "v": [2.0, 3.0, 5.0]}
VARIABLES = {
    "x": {"min": -2, "max": 2},
    "y": {"choices": [-0.25, 4, 0.5]},
    "n": {"min": 0, "max": 3, "type": "integer"},
    "v": {"min": 1, "max": 5, "count": 3, "step": 0.5},
}


def value(text, **inputs):
    return parse_formula(text).expression.compute(INPUTS | inputs, Arithmetic())


def problem(formulas, constraints=None, objectives=None, variables=VARIABLES):
    return mpp.Problem(variables, objectives or {"f": "minimize"}, constraints, formulas=formulas)


def judged(of, outputs, **design):
    return of.evaluation(Trial(1, INPUTS | design), Outcome("ok", outputs))


def texts(operators, functions):
    return st.recursive(
        st.sampled_from(
            ["x", "y", "n", "2", "0.5", "1e1", ".25", "pi", "v[0]", "v[-1]", "sum(v)", "min(v[1:])"]
        ),
        lambda inner: st.one_of(
            st.builds("{} {} {}".format, inner, st.sampled_from(operators), inner),
            st.builds("{}{}".format, st.sampled_from("-+"), inner),
            st.builds("{}({})".format, st.sampled_from(["", *functions]), inner),
            st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "hypot"]), inner, inner),
        ),
        max_leaves=8,
    )


class Floats(ast.NodeTransformer):
    """Python would spend for ever on a tower of whole powers."""

    def visit_BinOp(self, node):
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            return ast.Call(ast.Name("pow", ast.Load()), [node.left, node.right], [])
        return node


@given(texts(["+", "-", "*", "/", "//", "%", "**"], ["sqrt", "log", "sin", "abs", "floor", "exp"]))
def test_a_formula_means_what_it_means_in_python(text):
    code = compile(ast.fix_missing_locations(Floats().visit(ast.parse(text, mode="eval"))), "", "eval")
    try:
        expected = eval(code, {**FUNCTIONS, **INPUTS, "pi": math.pi, "pow": math.pow})
    except (ArithmeticError, ValueError):
        with pytest.raises(FormulaError):
            value(text)
    else:
        assert value(text) == pytest.approx(expected, rel=1e-12)


@given(texts(["+", "-", "*"], ["sin", "abs", "tanh", "atan", "radians"]))
def test_arrays_give_what_single_designs_give(text):
    declared = problem({"a": text, "b": "[7, 8, 9, 10][n] / sqrt(v[1] - 1.2) + log(v[0], 2)"})
    formulas, points = ExactFormulas(declared), np.random.default_rng(0).random((12, 6))
    for key, row in zip(formulas.space.decode(points), formulas.at(points), strict=True):
        if (design := formulas.space.design(key))["v"][1] > 1:
            assert list(row) == pytest.approx(list(declared.exact_values(design).values()), abs=1e-9)
        else:
            assert math.isnan(row[1])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -2.25),
        ("2**3**2", 512),
        ("2**-1", 0.5),
        ("2 * n + floor(x)", 7),
        ("1_000\n + 1", 1001),
        ("sum(v * v) / len(v)", 38 / 3),
        ("v[1:] - v[:-1]", [1.0, 2.0]),
        ("max(v, 2.5)[0] + v[::-1][0] + v[n - 2]", 10.5),
        ("yield * lambda + µ", 7),
        ('design["wall thickness"] - min', 3),
        ("+".join(["x"] * 4000), 6000.0),
        ("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH, 1.5),
    ],
    ids=lambda each: str(each)[:30],
)
def test_values(text, expected):
    found = value(text, **{"yield": 2, "lambda": 3, "µ": 1, "wall thickness": 4, "min": 1})
    assert (found, type(found)) == (expected, type(expected))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "is empty"),
        (2, "expected a formula in quotes"),
        ("x +", "ends where a number"),
        ("(x", r"ends where '\)'"),
        ("x^2", r"character 2, got '\^'; write a power as"),
        ("x²", "write a power as"),
        ("2 x", r"write \* to multiply"),
        ("1,5 * x", "decimal point"),
        ("x − y", "plain hyphen"),
        ("x >= 2", r"goes under \[constraints\]"),
        ("x if n else y", "no conditions"),
        ("sum(i for i in v)", "no conditions or loops"),
        ("math.sqrt(x)", "without its module"),
        ("x.__class__", "has no dots"),
        ("__import__('os')", "is not a function"),
        ("'a' * 3", "expected a number, a name or a bracket"),
        ("ln(x)", "did you mean 'log'"),
        ("atan2(x)", "takes 2 arguments, got 1"),
        ("sum(x)", "takes a list"),
        ("x[0]", "only a list has items"),
        ("v[3]", r"its items are \[0\] to \[2\]"),
        ("v[n:]", "written as whole numbers"),
        ("v + v[1:]", "they have 2 and 3"),
        ("v_1", r"write v\[0\] for v_1"),
        ("a + 1", "is defined by itself: a uses a"),
        ("x + 9**9**9**9", "is too large"),
        ("1e999", "is too large"),
        ("x" + "+x" * MAX_LENGTH, "20,001 characters; the limit is 10,000"),
        ("(" * 51 + "x" + ")" * 51, "nested more than 50 deep"),
        ("-" * 9000 + "x", "nested more than 50 deep"),
        ("x**" * 3000 + "x", "nested more than 50 deep"),
        ("v" + "[:]" * 3000, "nested more than 50 deep"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_bad_formula_is_refused_with_its_name(text, message):
    with pytest.raises(mpp.StudyError, match=f"formulas.a: .*{message}"):
        problem({"a": text})


@given(st.text("xnv()[]:,+-*/.e1 \"'_", max_size=12))
def test_any_text_is_a_formula_or_is_refused(text):
    try:
        declared = problem({"a": text})
    except mpp.StudyError as error:
        assert str(error).startswith("formulas.a: ")
    else:
        evaluation = judged(declared, {"f": 1.0})
        assert "a" in evaluation.outputs or evaluation.reason.startswith("formula 'a' can't be computed")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"x": "n"},), "formulas.x: is also a variable"),
        (({"id": "n"},), "reserved"),
        (({"a": "b", "b": "c + x", "c": "a"},), "a uses b uses c uses a"),
        (({"f": "2 * v"},), "gives a list of 3, not one number"),
        (({"a": "2 * v"}, {"a": {"min": 0}}), "add count = 3"),
        (({"a": "x"}, {"a": {"min": 0, "count": 2}}), "gives one number, but its constraint has count = 2"),
        (({"a": "m"}, None, None, {"m": {"choices": ["steel", 2]}}), "m has text among its choices"),
        (({"a": "v+" * 200 + "v"}, None, None, {"v": mpp.Real(0, 1, count=999)}), "over 100,000 operations"),
        (({f"a{i}": "x" for i in range(1001)},), "1,001 entries; the limit is 1,000"),
        (({f"a{i}": "x+" * 4000 + "x" for i in range(13)},), "in all; the limit is 100,000"),
    ],
)
def test_formulas_that_do_not_fit_the_problem_are_refused(arguments, message):
    with pytest.raises(mpp.StudyError, match=message):
        problem(*arguments)


def test_formulas_are_outputs_in_any_order_and_judge_a_design():
    formulas = {"f": "ratio * wall", "ratio": "max(loads) / mass", "wall": "v[2] - x"}
    declared = problem(formulas, {"ratio": {"max": 3}})
    assert (declared.required_outputs, declared.exact_names) == ((), ("wall",))
    raw = {"loads": [1, 8], "mass": 2.0, "wall": 99}
    evaluation = judged(declared, raw)
    computed = {"f": 14.0, "ratio": 4.0, "wall": 3.5}
    assert evaluation.outputs == {"loads": [1, 8], "mass": 2.0, "output_wall": 99, **computed}
    assert (evaluation.status, evaluation.feasible, evaluation.outcome.outputs) == ("ok", False, raw)
    assert problem(formulas, {"ratio": {"max": 4}}).rejudged(evaluation).feasible


@pytest.mark.parametrize(
    ("text", "mass", "cause"),
    [
        ("x / mass", 0.0, "division by zero, in 1.5 / 0"),
        ("sqrt(mass)", -2.0, "sqrt(-2) is undefined"),
        ("mass**0.5", -2.0, "(-2) ** 0.5 is undefined"),
        ("n**mass**mass", 99, "is too large"),
        ("1 / (mass * mass)", 1e200, "1e+200 * 1e+200 is too large"),
        ("mass", None, "'mass' is empty or not finite"),
        ("mass", "heavy", "'mass' is 'heavy', where a finite number"),
        ("mass", [1, 2], "it gives a list of 2, not one number"),
        ("mas", 1.0, "the simulation gave no such output; did you mean 'mass'?"),
    ],
)
def test_a_formula_that_cannot_be_computed_fails_the_evaluation_until_it_is_mended(text, mass, cause):
    evaluation = judged(problem({"f": text}), {"mass": mass})
    assert (evaluation.status, evaluation.feasible) == ("failed", False)
    assert evaluation.reason.startswith("formula 'f' can't be computed: ") and cause in evaluation.reason
    assert problem({"f": "x"}).rejudged(evaluation).outputs == {"mass": mass, "f": 1.5}


@pytest.mark.parametrize(
    ("text", "name", "cures"),
    [
        ("2 * pi", "pi", {'outputs["pi"]': 7.0, "radians(180)": math.pi}),
        ("pi * mass", "pi", {'outputs["pi"]': 7.0}),
        ('outputs["x"]', "x", {'design["x"]': 1.5}),
        ('outputs["a"]', "a", {'design["a"]': 3.0}),
    ],
)
def test_a_name_with_two_meanings_fails_until_the_formula_says_which(text, name, cures):
    declared = problem({"f": text, "a": "n"})
    assert judged(declared, {"mass": 1.0}).status == "ok"
    evaluation = judged(declared, {"mass": 1.0, name: 7.0})
    assert evaluation.status == "failed" and not declared.fails_by_formula(evaluation)
    for cure, expected in cures.items():
        assert cure in evaluation.reason
        assert problem({"f": cure, "a": "n"}).rejudged(evaluation).outputs["f"] == expected


def test_a_variable_or_a_formula_called_pi_hides_the_constant():
    assert problem({"a": "2 * pi"}, variables={"pi": mpp.Real(0, 9)}).exact_values({"pi": 4.0}) == {"a": 8}
    assert judged(problem({"f": "2 * pi", "pi": "high / 2"}), {"high": 8.0}).outputs["f"] == 8


def test_a_result_from_before_a_constraint_was_added_fails_if_it_lacks_the_output():
    declared = problem({}, {"g": {"max": 2}})
    assert "output 'g' is missing" in judged(declared, {"f": 1.0}).reason
    assert judged(declared, {"f": 1.0, "g": 2}).feasible


def test_a_design_right_on_a_limit_meets_it_in_decimals():
    wide = {"a": {"min": 0, "max": 50}, "b": {"min": 0, "max": 50}}
    declared = problem({"wall": "a - b"}, {"wall": {"min": 0.2}}, variables=wide)
    assert 0.3 - 0.1 < 0.2 and declared.broken_limit({"a": 0.3, "b": 0.1}) is None
    evaluation = judged(declared, {"f": 1.0}, a=0.3, b=0.1)
    assert (evaluation.feasible, evaluation.outputs["wall"]) == (True, 0.2)
    assert (
        declared.broken_limit({"a": 0.3, "b": 0.100000000001})
        == "wall is 0.199999999999, below its min of 0.2"
    )
