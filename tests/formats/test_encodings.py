import pytest

from mpp_dist.formats.encodings import decode, open_text

TEXT = "T = 20 °C\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_file_reads_alike_whole_and_as_a_stream(tmp_path, encoding):
    (path := tmp_path / "file").write_bytes(TEXT.encode(encoding))
    with open_text(path) as file:
        assert file.read() == decode(path.read_bytes(), "cp1252") == TEXT


def test_the_caller_decides_what_becomes_of_a_legacy_code_page():
    data = TEXT.encode("cp850")
    assert decode(data, "keep").encode(errors="surrogateescape") == data
    with pytest.raises(UnicodeDecodeError):
        decode(data)


def test_half_a_character_at_the_end_of_a_solvers_file_does_not_hide_the_rest(tmp_path):
    (path := tmp_path / "file").write_bytes(TEXT.encode("utf-16")[:-1])
    with open_text(path) as file:
        assert file.read() == "T = 20 °C\ufffd"
