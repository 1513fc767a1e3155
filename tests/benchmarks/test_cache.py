"""The benchmark never shows our scores for code that has changed."""

import cProfile
import pstats
import shutil
from pathlib import Path

import pytest

from benchmarks.guided import cache
from benchmarks.guided.large import LARGE
from benchmarks.guided.problems import MAIN
from benchmarks.guided.runs import guided

SOURCE = 'LIMIT = 3\n\n\ndef over(x):\n    return x > LIMIT, "over"\n'


def test_comments_docstrings_and_layout_keep_the_fingerprint():
    described = (
        '"""A module."""\nLIMIT = (3)\n"""A limit."""\n'
        "def over(x):  # A remark.\n    '''A function.'''\n    return (x > LIMIT,\n 'over')"
    )
    assert cache.fingerprint([described]) == cache.fingerprint([SOURCE])


@pytest.mark.parametrize(("old", "new"), [("3", "3.0"), (">", ">="), ('"over"', '"under"'), ("x >", "-x >")])
def test_a_change_of_code_changes_the_fingerprint(old, new):
    assert cache.fingerprint([SOURCE.replace(old, new)]) != cache.fingerprint([SOURCE])


@pytest.mark.parametrize(
    ("changed", "stale"),
    [
        ("search/guided/polish.py", {"small"}),
        ("search/guided/large/climb.py", {"large"}),
        ("surrogate/grouped/grouping.py", {"large"}),
        ("surrogate/kernel.py", {"small", "large"}),
        ("search_settings.py", {"small", "large"}),
    ],
)
def test_a_change_to_the_search_discards_the_scores_that_it_may_move(tmp_path, monkeypatch, changed, stale):
    package = tmp_path / "package"
    (package / changed).parent.mkdir(parents=True)
    shutil.copy(cache.PACKAGE / changed, package / changed)
    monkeypatch.setattr(cache, "PACKAGE", package)
    monkeypatch.setattr(cache, "RESULTS", tmp_path)
    monkeypatch.setattr(cache, "search_fingerprint", cache.search_fingerprint.__wrapped__)
    searches = {"small", "large", None}

    def measured(value):
        record = {"score": value}
        return {each for each in searches if cache.cached(str(each), lambda: record, search=each) == record}

    assert measured(1) == searches
    assert not measured(2)
    with (package / changed).open("a") as file:
        file.write("SCALE = 2\n")
    assert measured(3) == stale


@pytest.mark.slow
@pytest.mark.parametrize(("size", "task"), [("small", MAIN[4]), ("large", LARGE[1])])
def test_a_search_calls_nothing_in_the_files_that_its_fingerprint_leaves_out(size, task):
    guided(task, 12, 1)  # This imports the search, which runs every file once.
    with cProfile.Profile() as profile:
        guided(task, 24, 1)
    files = {Path(file) for file, _, _ in pstats.Stats(profile).stats}
    called = {
        part for f in files if f.is_relative_to(cache.PACKAGE) for part in f.relative_to(cache.PACKAGE).parts
    }
    assert called.isdisjoint(cache.UNUSED[size])
    assert called >= set(cache.UNUSED["small" if size == "large" else "large"])
