import tracemalloc
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.simulation.collect import read_output
from mpp_dist.simulation.readers import pattern
from mpp_dist.simulation.readers.reader import Reader
from tests.simulation.readers.support import read

CD = r"Cd = (\S+)"
NARROW = r"Cd = ([\d.]+)"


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
    ],
)
def test_read(content, regex, value):
    assert read(content, regex=regex) == value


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
    ],
)
def test_refused(content, regex, reason):
    assert str(read(content, regex=regex)).startswith(reason)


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
    with mock.patch.multiple(pattern, CHUNK=chunk, MAX_MATCH=20):
        for row, (value, _) in enumerate(entries, 1):
            reading = read_output("f", Reader(file="out", regex=r"^force:\s+(\S+)", row=row), folder)
            assert reading[:2] == (value, f"out, line {lines[row - 1]}")
        assert read(text, regex=r"^force:\s+(\S+)", row=len(entries) + 1).startswith("missing match")


@given(st.floats(1e-9, 1e9), st.floats(1e-9, 1e9), st.sampled_from([CD, r"Cd = ([-+.\deE]+)"]))
def test_a_last_line_cut_anywhere_never_gives_another_number(earlier, value, regex):
    last = f"step 2: Cd = {value:.4e}"
    for cut in range(1, len(last) + 1):
        got = read(f"step 1: Cd = {earlier:.4e}\n{last[:cut]}", regex=regex)
        assert isinstance(got, str) or got == float(f"{value:.4e}"), last[:cut]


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
