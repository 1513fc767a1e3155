import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.simulation.slot.log import SimulationLog


@given(st.integers(0, 9000), st.lists(st.integers(1, 40), min_size=1, max_size=5))
def test_a_phrase_is_found_however_the_text_arrives(before, sizes):
    text = "\n a FATAL érror here\nand more\n".encode()
    log = SimulationLog(None, ["FATAL érror", "converged"])
    log.write(b"x" * before)
    for size in [*sizes, len(text)]:
        log.write(text[:size])
        text = text[size:]
    assert (log.line_with("FATAL érror"), log.line_with("converged")) == ("a FATAL érror here", None)
    assert log.tail().endswith("here\nand more")


@pytest.mark.parametrize("size", range(1, 12))
def test_colours_hide_no_phrase_and_stay_only_in_the_file(tmp_path, size):
    text = b"\x1b]0;title\x1b\\a \x1b[1;31mFATAL\x1b(B\x1b[m \x1b[38;5;9merror\x1b[0m here\nEnd\x1b[0m\n"
    log = SimulationLog(tmp_path / "log", ["FATAL error", "31m", "\x1b[1;31mFATAL"])
    for start in range(0, len(text), size):
        log.write(text[start : start + size])
    log.close()
    assert (log.line_with("FATAL error"), log.line_with("31m")) == ("a FATAL error here", None)
    assert log.line_with("\x1b[1;31mFATAL").startswith("a FATAL")
    assert log.tail() == "a FATAL error here\nEnd"
    assert (tmp_path / "log").read_bytes() == text


def test_an_escape_sequence_that_never_ends_hides_nothing():
    log = SimulationLog(None, ["converged"])
    log.write(b"\x1b]")
    log.write(b"converged\n")
    assert log.line_with("converged") is not None
