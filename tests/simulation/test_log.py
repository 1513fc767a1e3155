from hypothesis import given
from hypothesis import strategies as st

from mpp_dist.simulation.log import Log


@given(st.integers(0, 9000), st.lists(st.integers(1, 40), min_size=1, max_size=5))
def test_a_phrase_is_found_however_the_text_arrives(before, sizes):
    text = "\n a FATAL érror here\nand more\n".encode()
    log = Log(None, ["FATAL érror", "converged"])
    log.write(b"x" * before)
    for size in [*sizes, len(text)]:
        log.write(text[:size])
        text = text[size:]
    assert (log.line_with("FATAL érror"), log.line_with("converged")) == ("a FATAL érror here", None)
    assert log.tail().endswith("here\nand more")
