import math
import random
import re
import resource
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.evaluation import Task
from mpp_dist.formats.formula_set import FormulaSet
from mpp_dist.simulation import shell, templates
from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.templates import CommandTemplate, FileTemplate


def render(text, **design):
    data = text if isinstance(text, bytes) else text.encode()
    rendered = FileTemplate("deck.j2", data, FormulaSet(variables=tuple(design))).render(Task(7, design), 2)
    return rendered if isinstance(text, bytes) else rendered.decode()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{ 7850 * 1e-12 }}", "7.85e-09"),
        ("{{ x + 0.2 }} {{ -(x + 0.2) }} {{ 0 * -x }}", "0.3 -0.3 0.0"),
        ("{{ [x * 3, sqrt(2)] | join(',') }}", "0.3,1.41421356237"),
        ("{{ 'a' ~ x * 3 }} {{ '%s' % (x * 3) }} {{ (x * 3) | string }}", "a0.3 0.3 0.3"),
        ("{{ [x, 0.2] | sum ~ '' }} {{ (x * 3, 1) }} {{ pi ~ '' }}", "0.3 (0.3, 1) 3.14159265359"),
        ("{{ (1 / 3 + 1e6 - 1e6) | round(9) }}", "0.333333333"),
        ("{{ '%10.3E' % x }}|{{ '%.2f' | format(x) }}|{{ '{:6.1f}'.format(x) }}", " 1.000E-01|0.10|   0.1"),
        ("{{ n }} {{ n * 2 }} {{ on }} {{ design['a b'] }} {{ trial_id }} {{ cores }}", "3 6 true steel 7 2"),
        ("a {#include} ${#x} #{ code #};\n", "a {#include} ${#x} #{ code #};\n"),
        ("{% for i in range(2) %}\n  {% if i %}\nb\n  {% endif %}\n{% endfor %}\nc\n", "b\nc\n"),
        ("a{% if on %}b{% endif %}\nc", "ab\nc"),
        ("{% raw %}\n{% if %}\n{{ own }}\n{% endraw %}", "\n{% if %}\n{{ own }}\n"),
        (b"\xb0C \xff {{ x }}\r\n{% if on %}\r\nb\r\n{% endif %}\r\n", b"\xb0C \xff 0.1\r\nb\r\n"),
        ("*HEAD\r{% if on %}\r*PLY {{ n }}\r{% endif %}\r*END\r", "*HEAD\n*PLY 3\n*END\n"),
        (b"\xef\xbb\xbf*NODE {{ x }}", b"*NODE 0.1"),
        ("é {{ x }}".encode("utf-16"), "é 0.1".encode()),
        ("a\fb\x1cc\u2028d", "a\fb\x1cc\u2028d"),
    ],
)
def test_rendering(text, expected):
    assert render(text, x=0.1, n=3, on=True, **{"a b": "steel"}) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{ -x**2 }} {{ (-x)**2 }} {{ -(-x)**2 }} {{ --x**2 }} {{ 1 - -x**2 }}", "-9 9 -9 9 10"),
        ("{{ 2**3**2 }} {{ (2**3)**2 }} {{ 2**-1 }} {{ 2**-1**2 }} {{ -2**2 }}", "512 64 0.5 0.5 -4"),
        ("{{ (-2)**2 }} {{ (0 - 2)**x }} {{ (-2 | int)**2 }} {{ ('-2' | int)**2 }}", "4 -8 4 4"),
        ("{% set a = -2 %}{% set b = -x**2 %}{{ a**2 }} {{ b }}", "4 -9"),
        ("{{ -x | abs }} {{ -(x | abs) }} {{ -x | string | length }} {{ -x is not lt 0 }}", "3 -3 2 false"),
        ("{{ -x | float**2 }} {{ -x**2 | int }} {{ (-x**2) | abs }}", "-9.0 -9 9"),
        ("{{ 'a' ~ -x**2 ~ 'b' }} {{ '%d' % -x**2 }} {{ -design.x**2 }} {{ -abs(x)**2 }}", "a-9b -9 -9 -9"),
        ("{{ 1 < x < 2 }} {{ -10 < -x**2 < 0 }} {% if -x**2 < 0 %}yes{% endif %}", "false true yes"),
        ("{{ (1.00000000000025 | abs) * 1e15 // 1 - 1e15 }}", "250.0"),
        ("a {{- x }} {{-x-}} b {% raw %}{{-x}}{% endraw %}", "a33b {{-x}}"),
    ],
)
def test_signs_and_powers_bind_as_in_python(text, expected):
    assert render(text, x=3) == expected


def formula(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(["x", "y", "n", "2", "3", "0.5", "1.5e0"])
    left, right = formula(rng, depth - 1), formula(rng, depth - 1)
    operator = rng.choice(["+", "-", "*", "/", "//", "%", "**", "**", "**", "<", ">=", "==", "and", "or"])
    forms = [f"-{left}", f"+{left}", f"({left})", f"(-{left})", f"max({left}, {right})", f"(not {left})"]
    # Whole powers of whole numbers could take Python itself for ever.
    right = f"{rng.choice(['', '-'])}{rng.choice(['2.0', 'y', 'x'])}" if operator == "**" else right
    return rng.choice(forms + [f"{left} {operator} {right}"] * 9)


@pytest.mark.slow
def test_any_formula_has_the_value_that_python_gives_it():
    rng, design, compared = random.Random(1), {"x": 1.25, "y": -2.0, "n": -3}, 0
    for _ in range(500):
        text = formula(rng, 4)
        try:
            value = eval(text, dict(design))
        except (ArithmeticError, TypeError):
            continue
        expected = f"{value}".lower() if isinstance(value, bool) else None
        try:
            line = CommandTemplate(f"{{% set a = {text} %}}{{{{ a }}}}").render(Task(1, design), 1)
        except SimulationError as error:
            assert "fractional power" in str(error), text
            continue
        assert line == render(f"{{{{ {text} }}}}", **design)
        assert line == expected or float(line) == pytest.approx(value, rel=1e-11, abs=0), text
        compared += 1
    assert compared > 350


def test_a_variable_may_be_called_like_a_built_in():
    assert render("{{ min }} {{ cores }} {{ range }}", min=1, cores=5, range=2) == "1 5 2"
    assert render("{{ pi }} {{ design.values | float }} {{ loop }}", pi=2, values=4, loop=6) == "2 4.0 6"
    assert render("{% for i in [1] %}{{ loop.index }}{% endfor %}{{ loop }}", loop=6) == "16"


@pytest.mark.parametrize("name", ["true", "None", "self", "loop"])
def test_a_variable_that_jinja_would_hide_is_refused_with_a_cure(name):
    text, cure = "{% for i in [1] %}{{ NAME | int }}{% endfor %}", f'design["{name}"]'
    with pytest.raises(SimulationError, match=re.escape(cure)):
        render(text.replace("NAME", name), **{name: 5})
    assert render(text.replace("NAME", cure), **{name: 5}) == "5"


PRODUCT = FileTemplate("deck.j2", b"{{ a * b }}")
reals = st.floats(-1e150, 1e150)


@given(reals, reals)
def test_every_number_fits_fortrans_twenty_characters(a, b):
    text = PRODUCT.render(Task(1, {"a": a, "b": b}), 1).decode()
    assert len(text) <= 20
    assert len(re.sub(r"\D", "", text.partition("e")[0]).strip("0")) <= 12
    assert math.isclose(float(text), a * b, rel_tol=1e-11, abs_tol=1e-320)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{% if true %}\n{{ 1 / x }}\n{% endif %}", "deck.j2, line 3: float division by zero"),
        ("{{ sqrt(x - 1) }}", "line 1"),
        ("{{ (x - 1) ** 0.5 }}", "fractional power"),
        ("{{ 1e308 * 10 }}", "a value is inf"),
        ("{{ {'a': 1}['b'] }}", "no attribute 'b'"),
        ("{{ 9**9**9 }}", "a power is too large"),
        ("{{ 9**3000 * 9**3000 * 9**3000 > 0 }}", "a product is too large"),
        ("{{ (-8)**0.5 }}", "fractional power"),
        ("a\n{{-x**2}}", r"line 2: .* write {{ -x }} for the negative"),
        ("{{-(x + 1) }}", "is no sign"),
        ("{{ x }}".encode("utf-16")[:-1], "damaged utf-16"),
        ("{{ none }}", "gives None"),
        ("{{ sin }}", "not a value"),
        ("{{ x.__class__.__mro__ }}", "unsafe"),
        ("{{ design.clear() }}", "unsafe"),
    ],
)
def test_a_value_that_cannot_be_written_fails_the_trial(text, message):
    with pytest.raises(SimulationError, match=f"^template error in .*{message}"):
        render(text, x=0.0)


def test_rendered_size_is_limited(monkeypatch):
    monkeypatch.setattr(templates, "MAX_RENDERED_BYTES", 100)
    with pytest.raises(SimulationError, match="more than 100 bytes"):
        render("{% for i in range(999) %}{{ i }}{% endfor %}")


@pytest.mark.skipif(sys.platform != "linux", reason="the limit needs Linux")
@pytest.mark.parametrize(
    "text",
    [
        "{{ 'a' * 100_000_000 }}",
        "{{ ([0] * 20_000_000) | length }}",
        "{{ 'a' | center(100_000_000) | length }}",
        "{{ 'a'.ljust(100_000_000) | length }}",
        "{{ ('%100000000d' % 1) | length }}",
        "{% set n = namespace(s='a') %}{% for i in range(27) %}{% set n.s = n.s ~ n.s %}{% endfor %}",
        "{% set s %}{% for i in range(1000) %}{{ 'a' * 100_000 }}{% endfor %}{% endset %}",
    ],
)
def test_a_template_cannot_fill_the_memory(monkeypatch, text):
    monkeypatch.setattr(templates, "MAX_MEMORY_BYTES", 16 << 20, raising=False)
    limits = resource.getrlimit(resource.RLIMIT_AS)
    with pytest.raises(SimulationError, match="line 1: it needs over 16 MiB of memory"):
        render(text)
    assert resource.getrlimit(resource.RLIMIT_AS) == limits


ECHO = CommandTemplate("""printf '%s\\0' {{ x }} "a {{ x }}" 'b {{ x }}' "$(printf %s. "{{ x }}")" """)


@given(st.text("'\"\\$`;&|()<>{}*?!#~ \n\taé=", max_size=8))
def test_the_shell_gets_each_value_back_as_it_was(value):
    line = ECHO.render(Task(1, {"x": value}), 1)
    printed = subprocess.run([shell.SHELL, "-c", line], capture_output=True, check=True).stdout.decode()
    assert printed.split("\0") == [value, f"a {value}", f"b {value}", f"{value}.", ""]


@pytest.mark.parametrize(
    "line",
    [
        "cat <<END\n{{ x }}\nEND",
        "echo `echo {{ x }}`",
        "echo $(({{ x }}))",
        "echo ${A:-{{ x }}}",
        "a # {{ x }}",
    ],
)
def test_where_quoting_cannot_be_trusted_only_plain_values_pass(line):
    template = CommandTemplate(line)
    assert "-1.5e-07" in template.render(Task(1, {"x": -1.5e-7}), 1)
    with pytest.raises(SimulationError, match="can't be quoted safely"):
        template.render(Task(1, {"x": "a; b"}), 1)


def test_a_value_that_passes_through_a_macro_is_still_quoted():
    template = CommandTemplate("{% macro flag(v) %}-m={{ v }}{% endmacro %}echo {{ flag(x) }}")
    assert template.render(Task(1, {"x": "a; b"}), 1) == "echo '-m=a; b'"
