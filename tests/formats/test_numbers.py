import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.formats.numbers import looks_numeric, parse_number

finite = st.floats(allow_nan=False, allow_infinity=False)


@given(finite, st.sampled_from(["{!r}", "{:.17g}", "{:+25.16E}", "{:.330f}"]))
def test_what_c_prints_reads_back_exactly(value, form):
    text = form.format(value if abs(value) < 1e60 or "f" not in form else 1.0)
    assert parse_number(text) == float(text)
    assert looks_numeric(text.strip())


@given(finite, st.sampled_from("EDdQ"))
def test_what_fortran_prints_reads_back_exactly(value, letter):
    mantissa, exponent = f"{value:.16E}".split("E")
    assert parse_number(mantissa + (letter if len(exponent) == 3 else "") + exponent) == value


@given(st.text("0123456789+-.eEdD*_, naif", max_size=9))
def test_any_text_gives_pythons_number_or_a_refusal_that_quotes_it(text):
    try:
        value = parse_number(text)
    except ValueError as error:
        assert repr(text) in str(error)
        return
    spelt = text.strip().lower().replace("d", "e")
    if "e" not in spelt and spelt[-4:-3] in ("+", "-") and len(spelt) > 4:
        spelt = f"{spelt[:-4]}e{spelt[-4:]}"
    assert math.isfinite(value) and value == float(spelt)


@pytest.mark.parametrize(
    ("token", "value"),
    [("1.5D+03", 1500), ("-1.008838-111", -1.008838e-111), (".5", 0.5), ("5.", 5), ("−2", -2)],
)
def test_numbers(token, value):
    assert parse_number(token) == value


@pytest.mark.parametrize(
    ("tokens", "kind"),
    [
        (["NaN", "-nan", "nan(ind)", "+Infinity", "1.#INF", "-1.#IND", "1e999"], "is not finite"),
        (["******", "1.5***"], "overflowed"),
        (["1,5", "1,234.5", "1.234,5"], "has a comma"),
        (
            ["", "1.5e", "1.5E-", "1_000", "0x10", "10-200", "1.0-2.0", "1.5mm", "١٢", "1" * 401],
            "is not a number",
        ),
    ],
)
def test_refusals(tokens, kind):
    for token in tokens:
        with pytest.raises(ValueError, match=kind):
            parse_number(token)
