"""Unpacking, on archives of each kind."""

import io
import random
import stat
import tarfile
import zipfile

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.service.refusal import Refusal
from mpp_dist.service.uploads.archives import Limits, bundle, unpack
from mpp_dist.study import load_study
from tests.service.serving import Gated, tar_of

LIMITS = Limits(upload_bytes=100_000, unpacked_bytes=5_000_000, files=100)


def zip_of(files, mode=0o100644, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            info = zipfile.ZipInfo(name)
            info.external_attr = mode << 16
            archive.writestr(info, content, compression)
    return buffer.getvalue()


KINDS = pytest.mark.parametrize("pack", [zip_of, tar_of, lambda files: tar_of(files, "w")])


def unpacked(data, home):
    folder = home / "a" / "b"
    folder.parent.mkdir(parents=True)
    try:
        unpack(io.BytesIO(data), folder, LIMITS)
    finally:
        assert [path for path in home.rglob("*") if not path.is_relative_to(folder)] == [folder.parent]
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@KINDS
def test_files_arrive_as_they_were_up_to_the_limits(pack, tmp_path):
    files = {"a..b": b"", "case/0/ü": b"1", "mesh": random.Random(1).randbytes(4_999_999)}
    files |= {f"{'n' * 200}{index}": b"" for index in range(95)}
    assert unpacked(pack(files), tmp_path) == files


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"../x": b""}, "outside"),
        ({"c/../../x": b""}, "outside"),
        ({"..\\x": b""}, "outside"),
        ({"C:/x": b""}, "outside"),
        ({"x": b"", "./x": b""}, "twice"),
        ({"x": b"", "x/y": b""}, "twice"),
        ({"x/y": b"", "x": b""}, "twice"),
        ({".": b"1"}, "twice"),
        ({"n" * 256: b""}, "too long"),
        ({"d/" * 60 + "x": b""}, "too deep"),
        ({str(index): b"" for index in range(101)}, "100 files"),
        ({f"{index}/a/b/c": b"" for index in range(30)}, "100 files"),
        ({"a": bytes(3_000_000), "b": bytes(3_000_000)}, "5 MB"),
    ],
)
def test_refused_members(pack, files, words, tmp_path):
    with pytest.raises(Refusal, match=words):
        unpacked(pack(files), tmp_path)


@KINDS
def test_an_absolute_path(pack, tmp_path):
    with pytest.raises(Refusal, match="outside"):
        unpacked(pack({str(tmp_path / "escaped"): b""}), tmp_path)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (tar_of({"x": {"type": tarfile.SYMTYPE, "linkname": "y"}}), "is a link"),
        (tar_of({"y": b"", "x": {"type": tarfile.LNKTYPE, "linkname": "y"}}), "is a link"),
        (tar_of({"x": {"type": tarfile.FIFOTYPE}}), "special file"),
        (tar_of({"x": {"pax_headers": {"comment": "x" * 2_000_000}}}), "lists more"),
        (tar_of({"x": b"1", "y": b"2"}, "w")[:1024], "cut short"),
        (zip_of({"x": b"y"}, mode=stat.S_IFLNK | 0o777), "is a link"),
        (zip_of({"x": b"y"}, compression=zipfile.ZIP_BZIP2), "plain zip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refused_kinds(data, words, tmp_path):
    with pytest.raises(Refusal, match=words):
        unpacked(data, tmp_path)


def test_only_the_right_to_execute_is_kept(tmp_path):
    unpacked(tar_of({"run": {"mode": 0o6777}, "closed": {"mode": 0}}), tmp_path)
    modes = {path.name: path.stat().st_mode for path in (tmp_path / "a" / "b").iterdir()}
    assert (modes["run"] & 0o7700, modes["closed"] & 0o7700) == (0o700, 0o600)


@pytest.mark.slow
@KINDS
def test_damage_anywhere_is_refused_or_leaves_only_whole_files(pack, tmp_path):
    draws = random.Random(1)
    whole = pack({"study.toml": b"budget = 3\n" * 20, "case/mesh": draws.randbytes(300)})
    refusals = 0
    for index in range(300):
        data = bytearray(whole)
        place = draws.randrange(min(len(data), 2000))
        data[place:] = b"" if index % 3 == 0 else bytes([draws.randrange(256)]) + data[place + 1 :]
        try:
            sizes = sorted(map(len, unpacked(bytes(data), tmp_path / str(index)).values()))
        except Refusal:
            refusals += 1
        else:
            # A plain tar has no checksum of its content, but no file may be lost or cut short.
            assert sizes == [220, 300], index
    assert 0 < refusals < 300


def test_the_client_sends_what_a_run_needs_and_no_more(tmp_path):
    folder = Gated(tmp_path, more='case = "case"\n[start]\nfrom = "runs/old"').folder
    for name in (
        ".env",
        "case/.solverrc",
        "runs/old/journal.jsonl",
        "runs/old/work/1/big",
        "venv/pyvenv.cfg",
    ):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    (tmp_path / "mesh").write_text("cells")
    (folder / "case" / "mesh").symlink_to(tmp_path / "mesh")
    (folder / "case" / "twin").hardlink_to(tmp_path / "mesh")
    bundle(load_study(folder), folder / "study.toml", archive := io.BytesIO(), LIMITS)
    files = unpacked(archive.getvalue(), tmp_path / "out")
    names = ["case/.solverrc", "case/mesh", "case/twin", "model.py", "runs/old/journal.jsonl", "study.toml"]
    assert sorted(files) == [f"study/{name}" for name in names]
    assert files["study/case/mesh"] == files["study/case/twin"] == b"cells"


def test_a_link_to_a_rendered_file_is_sent_as_its_template(tmp_path):
    folder = Gated(tmp_path, more='case = "case"').folder
    (folder / "case").mkdir()
    (folder / "case/deck.j2").write_text("{{ x }}")
    (folder / "case/deck").write_text("an old rendering")
    (folder / "case/input").symlink_to("deck")
    bundle(load_study(folder), folder / "study.toml", archive := io.BytesIO(), LIMITS)
    files = unpacked(archive.getvalue(), tmp_path / "out")
    assert (files["study/case/input.j2"], "study/case/input" in files) == (b"{{ x }}", False)
    (folder / "case/latest").symlink_to("written-later")
    with pytest.raises(StudyError, match="latest links to a file that doesn't exist yet"):
        bundle(load_study(folder), folder / "study.toml", io.BytesIO(), LIMITS)


def test_the_client_refuses_a_path_that_it_would_not_send(tmp_path):
    folder = Gated(tmp_path, more='case = "../control"').folder
    with pytest.raises(StudyError, match=r"simulation\.case: \.\./control is outside"):
        bundle(load_study(folder), folder / "study.toml", io.BytesIO(), LIMITS)
