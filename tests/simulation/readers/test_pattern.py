import re
import tracemalloc
from unittest import mock

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mpp_dist.simulation.readers import pattern as pattern_reader
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.reader import Reader
from tests.simulation.readers.support import read

CD = r"Cd = (\S+)"
NARROW = r"Cd = ([\d.]+)"
DECIMAL = r"Cd = (\d+\.\d+)"
EXPONENT = r"frequency.*\s(\d\.\d+E[+-]\d+)"


def reading_of(tmp_path, content, **reader):
    (tmp_path / "out").write_text(content, encoding="utf-8")
    return read_output("f", Reader(file="out", **reader), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "regex", "value"),
    [
        ("Cd = 1\nCd = 2.5D-01\nEnd\n", CD, 0.25),
        ("Cd = 0.5, Cl = 2;\n", CD, 0.5),
        ("Cd = 0.5", CD, 0.5),
        ("Cl = 1.25\nCd = 0.5", CD, 0.5),
        ("Cd = 1\r\n", r"^Cd = (.*)$", 1),
        (
            " total mass for set A\n\n  7.85E-03\n\n total mass moment\n\n 9\n",
            r"total mass for set.*\s+(\S+)",
            7.85e-3,
        ),
        ("Cd = 1.5\nCd = -0.5\n", NARROW, -0.5),
        ("Cd = 1.5mm\n", NARROW, 1.5),
        ("Cd = 1.5.\n", r"Cd = (\d+\.\d+)", 1.5),
        ("mass.......12.5\n", r"mass\.+(\S+)", 12.5),
        ("step-5\n", r"step.*?(\d+)", 5),
        ("f 1.000E+00-2.000E+00\n", r"f (.{9})", 1),
        ("f 1.000E+00-2.000E+00\n", r"f .{9}(.{10})", -2),
        ("a,1,2\n", r"a,(\d+)", 1),
        ("f=1,2\n", r"f=(\d+),\d", 1),
        ("CD 3\n", r"(?i)(?:cd|drag) (?P<value>\d)", 3),
        ("1.5\n******\ninfo\n", r"(\d+\.\d+)", 1.5),
        # The end of a sentence.
        *[
            (f"Cd = 7\nCd = {number}. Done.\n", regex, float(number))
            for number in ("0.25", "-0.25", "3", "-3")
            for regex in (CD, NARROW)
        ],
        ("Cd = 2.5e-03.\n", CD, 0.0025),
        ("Cd = 0.25...\n", NARROW, 0.25),
        ("(Cd = 0.25).\n", CD, 0.25),
        # Units, and suffixes that the regex spells out.
        *[
            (f"Cd = 12.5{unit}\n", NARROW, 12.5)
            for unit in ("s", "%", "MPa", "kg", "N", "ms", "°C", "eV", "x")
        ],
        *[(f"Cd = 12.5{unit}\n", NARROW, 12.5) for unit in ("m/s", "m2", "m^3", "m²", "g/cm3", "K/s")],
        ("Cd = 1.5mm\nCd = -2.5mm\n", NARROW, -2.5),
        ("Cd = 12.5k\n", NARROW + "k", 12.5),
        ("Cd = 5m\n", NARROW + r"\s*m\b", 5),
        ("Cd = 5MEG\n", "(?i)" + NARROW + "(?=meg)", 5),
        ("Cd = 1.5-2\n", NARROW + r"-\d", 1.5),
        ("Cd = 1.5+2j\n", NARROW + r"\+\dj", 1.5),
        ("real 2m1.5s\n", r"real \d+m([\d.]+)s", 1.5),
        ("step 3/10\n", r"step (\d+)/\d+", 3),
        ("at 1 234.5\n", r"at (\d+) \S+", 1),
        ("at 1 234.5\n", r"at \d+ (\S+)", 234.5),
        # Commas between values.
        ("x=3,y=4\n", r"x=(\d+)", 3),
        ("x=3,y=4\n", r"y=(\d+)", 4),
        ("total,1,234.5\n", r"total.*?([\d.]+)$", 234.5),
        ("at 1,234.5\n", r"at \d+,(\S+)", 234.5),
        ("at 1,234.5\n", r"at (\d+),\S+", 1),
        ("at (100,200,300)\n", r"at \((\d+)", 100),
        # Wildcards and negative numbers.
        ("frequency 1.234E+02 Hz, shift -0.003\n", EXPONENT, 123.4),
        ("frequency 1.234E+02 Hz\nfrequency shift -0.003\n", EXPONENT, 123.4),
        ("frequency of mode 1 is -1.234E+02\n", EXPONENT, -123.4),
        ("force 1.0 2.0 -3.0\n", r"force.*\s([\d.]+)", -3),
        ("Cd = -0.5, Cl = 1.2\n", r"Cd.*?\s([\d.]+)", -0.5),
        # Lines that the regex is right to pass over.
        ("mass 7.5\nmass moment 9\n", r"mass\s+([\d.]+)", 7.5),
        ("Time = 0.5\nClockTime = 1 s\n", r"Time = (\d+\.\d+)", 0.5),
        ("mode 1 f = 2.5\nmode 2 f = 7\n", r"mode 1 f = (\S+)", 2.5),
        ("Cd = 0.5 (final)\nCd = 1e-3 (trial)\n", NARROW + r" \(final", 0.5),
        ("Cd = 1e-3\nCd = 0.5\n", r"Cd = (\d+\.\d+)$", 0.5),
        # Colours.
        ("Cd = 1\n\x1b[1mCd\x1b[0m = \x1b[32m0.25\x1b[0m\n", CD, 0.25),
        ("Cd: \x1b[32m0.25\x1b[0m\n", r"Cd.*?([\d.]+)", 0.25),
        ("Cd = \x1b[32m0.25\x1b[0m\n", r"Cd = \S+?m([\d.]+)", 0.25),
    ],
)
def test_read(tmp_path, content, regex, value):
    reading = reading_of(tmp_path, content, regex=regex)
    assert (reading.value, reading.warnings) == (value, ())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "regex", "reason"),
    [
        ("Cl = 1\n", CD, r"no match: nothing in out matches 'Cd = (\S+)'"),
        ("Cd = 1\n\nCd = nan\n", CD, "bad number: 'nan' is not finite (out, line 3)"),
        ("Cd = 1\nCd = NaN\n", NARROW, "bad number: 'NaN' is not finite"),
        ("Cd = 1\nCd = -inf\n", NARROW, "bad number: '-inf' is not finite"),
        ("Cd = 1\nCd = ******\n", NARROW, "bad number: '******' overflowed"),
        ("Cd = 1\nCd = ****** drag counts\n", NARROW, "bad number: '******' overflowed"),
        ("Cd = 1.5D+03\n", NARROW, "bad number: the regex takes only '1.5' from '1.5D+03'"),
        ("Cd = 1.5-111\n", NARROW, "bad number: the regex takes only '1.5' from '1.5-111'"),
        ("Cd = 1,5\n", NARROW, "bad number: the regex takes only '1' from '1,5'"),
        ("Cd = (0.5)\n", CD, "bad number: '(0.5)' is not a number"),
        ("Cd = 1,5\n", CD, "bad number: '1,5' has a comma"),
        ("Cd = 12.75\n", r"Cd.*(\S+)", "bad number: the regex takes only '5' from '12.75'"),
        ("Cd = 1e-03\n", r"Cd.*([-+]\d+)", "bad number: the regex takes only '-03' from '1e-03'"),
        ("-0.5\n", r"([\d.]+)", "bad number: the regex takes only '0.5' from '-0.5'"),
        (
            "Cd = 0.3125\nCd = 0.3",
            CD,
            "half-written line: the file ends in '0.3', with no line break (out, line 2)",
        ),
        ("Cd = 0.3125\nCd =", CD, "half-written line"),
        *[
            (f"Cd = 1\nCd = {number}\n", NARROW, "bad number: the regex takes only")
            for number in (
                *(
                    "12.5k",
                    "950.2p",
                    "3n",
                    "4.7u",
                    "4.7µ",
                    "2f",
                    "1.5meg",
                    "1.5MEG",
                    "2M",
                    "2G",
                    "-2.5k",
                    "4k7",
                ),
                *("4K2", "1m30s", "2.3+2", "2.3-2", "1.5Q+03", "1.5e−3", "1.5 E+03", "1.5E 03", "1.5x10^3"),
                *(
                    "1.5 × 10⁻³",
                    "10^5",
                    "0x1F",
                    "1,234.5",
                    "1,234,567",
                    "1'234.5",
                    "1_000",
                    "1,5.",
                    "1,5, Cl",
                ),
            )
        ],
        ("Cd = 12.5k\n", NARROW + "[kM]?", "bad number: the regex takes only '12.5' from '12.5k', where 'k'"),
        ("Cd = 12.5k\n", NARROW + r"\w", "bad number: the regex takes only '12.5' from '12.5k'"),
        ("Cd = 12.5k\n", CD, "bad number: '12.5k' is not a number"),
        ("Cd = 1.2.3\n", CD, "bad number: '1.2.3' is not a number"),
        ("Cd = 1,234.5\n", r"Cd.*?([\d.]+)$", "bad number: the regex takes only '234.5' from '1,234.5'"),
        ("Cd = 12.5\n", r"Cd.*(\d\.\d+)", "bad number: the regex takes only '2.5' from '12.5'"),
        ("Cd = -2.5\n", r"Cd.*(\d\.\d+)", "bad number: the regex takes only '2.5' from '-2.5'"),
        ("Cd = - 2.5\n", r"Cd.*(\d\.\d+)", "bad number: the regex takes only '2.5' from 'Cd = - 2.5'"),
        ("f 123.4 Hz, shift -0.003\n", r"f.*\s([\d.]+)", "ambiguous match: the regex may mean '123.4' or"),
        *[
            (f"1 Cd = 0.25\n2 Cd ={later}\nEnd\n", DECIMAL, "bad number: the regex passes over")
            for later in (" 1e-05", " 3", " +0.5", " .5", "  0.5", "-0.5", "******", " N/A", " failed", "")
        ],
        ("Cd = 0.5\nCd =-0.5\n", CD, "bad number: the regex passes over '-0.5'"),
        ("Cd = 0.5 N\nCd = 1.5e-3 N\n", NARROW + " N", "bad number: the regex passes over '1.5e-3'"),
        ("Cd = 950 N\nCd = 1.5 kN\n", NARROW + " N", "bad number: the regex passes over '1.5 kN'"),
        ("Cd = 1.5k\nCd = 950\n", NARROW + "k", "bad number: the regex passes over '950'"),
        ("1.5 steps/s\n2 steps/s\n", r"(\d+\.\d+) steps", "bad number: the regex passes over '2'"),
        ("Cd 0.1, Cl 0.2\nCd 1e-5, Cl 0.3\n", r"Cd.*?(\d+\.\d+)", "bad number: the regex passes over '1e-5'"),
    ],
)
def test_refused(content, regex, reason):
    assert str(read(content, regex=regex)).startswith(reason)


@pytest.mark.parametrize(
    ("content", "regex", "value", "cause"),
    [
        ("Cd = 5m\n", NARROW, 5, "part of a number"),
        ("Cd = 300K\nCd = 310K\n", NARROW, 310, "part of a number"),
        ("Cd = 1 234.5\n", NARROW, 1, "part of a number"),
        ("Cd = -12 345 678\n", CD, -12, "part of a number"),
        ("Drag 3.5\nDrag - summary\n", r"Drag ([\d.]+)", 3.5, "line passed over"),
        ("total 12.5\ntotal 3 files\n", r"total (\d+\.\d+)", 12.5, "line passed over"),
        ("Cd = 12.5 k\n", CD, 12.5, "part of a number"),
        ("Cd = 1:30\n", NARROW, 1, "part of a number"),
        ("Cd = 1/3\n", NARROW, 1, "part of a number"),
        ("Cd = 1.5+2j\n", NARROW, 1.5, "part of a number"),
        ("Cd = 1.5-2.5e-3i\n", NARROW, 1.5, "part of a number"),
        ("Cd = 1.234,5\n", NARROW, 1.234, "part of a number"),
        ("Cd = 1,234, Cl = 2\n", r"Cd = (\d+),", 1, "part of a number"),
        ("Cd = 950ms\nCd = 1.2s\n", NARROW, 1.2, "mixed units"),
        ("Cd = 0.25\nfinal Cd = 1e-05\n", DECIMAL, 0.25, "line passed over"),
        ("total 12.5 kg\ntotal 3 files\n", r"total (\d+\.\d+)", 12.5, "line passed over"),
    ],
)
def test_a_number_that_may_be_right_is_read_with_a_warning(tmp_path, content, regex, value, cause):
    reading = reading_of(tmp_path, content, regex=regex)
    assert (reading.value, [cause for cause, _ in reading.warnings]) == (value, [cause])


@pytest.mark.parametrize(
    ("pick", "value"),
    [
        ({"row": "first"}, 0.5),
        ({"row": "last"}, 0.75),
        ({"row": "max"}, 0.75),
        ({"row": "mean", "last": 2}, 0.5),
        ({"row": "min"}, None),
        ({"row": "mean"}, None),
        ({"row": 2}, None),
        ({"row": -3}, None),
    ],
)
def test_a_line_that_was_passed_over_matters_only_if_it_would_be_used(pick, value):
    got = read("Cd = 0.5\nCd = 1e-05\nCd = 0.25\nCd = 0.75\n", regex=DECIMAL, **pick)
    assert got == value if value else re.match(r"bad number: the regex passes over '1e-05'.*line 2\)", got)


@pytest.mark.parametrize(("one", "other"), [("950ms", "1.2s"), ("950m", "1.2"), ("1.2", "950m")])
def test_numbers_in_different_units_are_not_compared(one, other):
    got = read(f"Cd = {one}\nCd = {other}\n", regex=NARROW, row="max")
    assert f"'{one}' and '{other}', in different units" in got


LONG = [
    r"(?s)RESULT.*?Cd = (\S+)",
    r"(?s)RESULT.*Cd = (\S+)",
    r"RESULT[\s\S]*?Cd = (\S+)",
    r"RESULT(?s:.*?)Cd = (\S+)",
    r"RESULT[^=]*= (\S+)",
    r"RESULT\n(?:.*\n)*?Cd = (\S+)",
    r"RESULT\D+(\d+)",
]


@pytest.mark.parametrize(
    ("regex", "filler"),
    [
        *[(regex, "some text\n") for regex in LONG],
        (r"RESULT\s+Cd = (\S+)", " \n"),
        (r"RESULT\n.*Cd = (\S+)", "one line "),
    ],
)
def test_a_match_longer_than_a_window_never_gives_an_earlier_match(regex, filler):
    text = f"RESULT\nCd = 1\nRESULT\n{filler * 2000}Cd = 2\n" + "end\n" * 300
    with mock.patch.multiple(pattern_reader, CHUNK=500, OVERLAP=100):
        assert read(text, regex=regex) == 2
        with mock.patch.object(pattern_reader, "MAX_MATCH", 1000):
            assert read(text, regex=regex).startswith("match too long")


@pytest.mark.slow
@given(
    st.lists(
        st.sampled_from(["RESULT\n", "Cd = 1\n", "Cd = 23\n", "Cd = 456\n", "text\n" * 30]), max_size=12
    ),
    st.sampled_from(LONG),
    st.integers(1, 200),
)
def test_windows_give_what_a_search_of_the_whole_text_gives(pieces, regex, chunk):
    text = "RESULT\n" + "".join(pieces) + "Cd = 7\n"
    expected = [float(token) for token in re.findall(regex, text)]
    with mock.patch.multiple(pattern_reader, CHUNK=chunk, OVERLAP=40):
        assert read(text, regex=regex) == expected[-1]
        assert read(text, regex=regex, row="mean") == pytest.approx(sum(expected) / len(expected))


@pytest.mark.slow
@given(st.integers(1, 60))
def test_a_colour_code_may_span_two_windows(chunk):
    with mock.patch.multiple(pattern_reader, CHUNK=chunk, OVERLAP=30):
        assert (
            read("\x1b[1mCd\x1b[0m = \x1b[38;5;9m2.5\x1b[0m\n" * 9 + "Cd = 0\n", regex=CD, row="mean") == 2.25
        )


@given(
    st.lists(st.floats(-1e9, 1e9).filter(lambda value: abs(value) > 1e-9), min_size=1, max_size=4),
    st.sampled_from(["g", ".3f", ".4e", ".2E", ",.1f", "+.2f", "9.3f", ".0f"]),
    st.sampled_from(["", ".", " N", "mm", ", Cl = 0.5"]),
    st.sampled_from([CD, NARROW, DECIMAL, r"Cd =\s*([-+.\deE]+)", r"Cd = (\d+)", r"Cd =[^,\n]*(\d\.\d+)"]),
)
@example([-1.0, 1.0], "+.2f", "", NARROW)
def test_any_regex_gives_the_last_number_or_fails_and_one_that_fits_gives_it(values, form, ending, regex):
    printed = [format(value, form) for value in values]
    text = "".join(f"step {step}: Cd = {number}{ending}\n" for step, number in enumerate(printed))
    got = read(text, regex=regex)
    taken = re.search(regex, text.splitlines()[-1])
    fits = taken and taken[1] == printed[-1].strip() and "," not in printed[-1]
    assert got == float(printed[-1].replace(",", "")) or (isinstance(got, str) and not fits)


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.integers(-999, 999), st.integers(0, 300)), min_size=1, max_size=9),
    st.integers(1, 400),
)
def test_windows_find_every_match_once_with_its_line(tmp_path_factory, entries, chunk):
    folder = tmp_path_factory.mktemp("log")
    text, lines = "", []
    for value, gap in entries:
        text += "ab\n" * gap + "force:\n"
        lines.append(text.count("\n") + 1)
        text += f"  {value}\n"
    (folder / "out").write_text(text)
    with mock.patch.multiple(pattern_reader, CHUNK=chunk, OVERLAP=20):
        for row, (value, _) in enumerate(entries, 1):
            reading = read_output("f", Reader(file="out", regex=r"^force:\s+(\S+)", row=row), folder)
            assert reading[:2] == (value, f"out, line {lines[row - 1]}")
        assert read(text, regex=r"^force:\s+(\S+)", row=len(entries) + 1).startswith("missing match")


@pytest.mark.slow
@given(st.floats(1e-9, 1e9), st.floats(1e-9, 1e9), st.sampled_from([CD, r"Cd = ([-+.\deE]+)"]))
def test_a_last_line_cut_anywhere_is_refused_and_a_whole_one_is_read(earlier, value, regex):
    last = f"step 2: Cd = {value:.4e}"
    first = f"step 1: Cd = {earlier:.4e}\n"
    assert read(first + last, regex=regex) == float(f"{value:.4e}")
    for cut in range(1, len(last)):
        assert str(read(first + last[:cut], regex=regex)).startswith(("half-written", "bad number")), last[
            :cut
        ]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    with (tmp_path / "out").open("wb") as file:
        file.write(b"Cd = 1\n")
        file.seek(300_000_000)
        file.write(b"\nCd = 2\n")
    tracemalloc.start()
    try:
        assert read_output("f", Reader(file="out", regex=CD), tmp_path)[:2] == (2, "out, line 3")
        assert tracemalloc.get_traced_memory()[1] < 30_000_000
    finally:
        tracemalloc.stop()
