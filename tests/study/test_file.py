import json

import pytest

from mpp_dist import StudyError
from mpp_dist.study import Study, load_study

TEXT = """\
name = "träger\u00a0a"
budget = 30
[variables]
height = { min = 20.0, max = 80.0, unit = "mm²" }
[objectives]
mass = "minimize"
[simulation]
function = "model.py:simulate"
timeout = "1h30m"
[start]
from = "earlier.csv"
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return load_study(tmp_path)


def test_a_study_survives_the_journal(tmp_path):
    study = load(tmp_path, TEXT)
    assert (study.simulation.timeout, study.start.source, study.folder) == (5400, "earlier.csv", tmp_path)
    assert Study(folder=tmp_path, **json.loads(json.dumps(study.as_table()))) == study


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_way_to_save_it_reads_alike(tmp_path, encoding, newline):
    assert load(tmp_path, TEXT.replace("\n", newline), encoding) == load(tmp_path, TEXT)


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(StudyError, match="line 1 is not UTF-8 text; save the file as UTF-8"):
        load(tmp_path, TEXT, "cp1252")


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("90", 90),
        ('"90"', 90),
        ('"1.5 h"', 5400),
        ('"500ms"', 0.5),
        ('"1-02:00:30"', 93630),
        ('"10min"', 600),
    ],
)
def test_durations(tmp_path, written, seconds):
    assert load(tmp_path, TEXT.replace('"1h30m"', written)).simulation.timeout == seconds


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "budgte: unknown key; did you mean 'budget'"),
        ("[objectives]", "[Objectives]", "did you mean 'objectives'"),
        ("timeout", "timout", "simulation.timout: unknown key; did you mean 'timeout'"),
        ("budget = 30", "slots = 2\nbudget = 30", r"slots: unknown key; it belongs under \[cluster\]"),
        ("budget = 30", "folder = 'x'\nbudget = 30", "folder: unknown key"),
        ("budget = 30", "", "budget: is missing"),
        ("budget = 30", "budget = 0", "budget: expected greater than or equal to 1, got 0"),
        ("20.0", "20,5", "decimal point"),
        ("20.0", ".5", "both sides of the decimal point"),
        ("20.0", "−20", "plain hyphen"),
        ("20.0", "90", r"study.toml: variables.height: min \(90\) is above max"),
        ('"minimize"', "“minimize”", "line 6.*\n.*\n  hint: use straight quotes"),
        ("budget = 30", "budget =\xa030", "non-breaking space"),
        ("budget = 30", "budget = 1,000", "no thousands separator"),
        ("budget = 30", 'budget = "30"', "without quotes"),
        ("name =", "```toml\nname =", "delete the lines of backticks"),
        ("name =", "{\\rtf1\\ansi name =", "save the file as plain text"),
        ('"minimize"', "minimize", "put text in quotes"),
        ('"1h30m"', '"10:00"', "simulation.timeout: expected seconds or a duration"),
        ('"1h30m"', "-1", "above zero"),
        ('"earlier.csv"', r'"C:\data\x.csv"', "single quotes"),
        ('function = "model.py:simulate"', "", "nothing to run"),
        ("budget = 30", "budget = " + "[" * 5000, "nested too deeply"),
        ("budget = 30", "#" * 1_000_000, "larger than a study file may be"),
    ],
    ids=lambda value: value[:25],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(StudyError, match=message):
        load_study(tmp_path / "study.toml")


def test_a_missing_file_points_to_init(tmp_path):
    with pytest.raises(StudyError, match="mpp init"):
        load_study(tmp_path / "nothing.toml")
