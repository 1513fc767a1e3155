"""The benchmark never shows our scores for code that has changed."""

import shutil

import pytest

from benchmarks.guided import cache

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


@pytest.mark.parametrize("changed", ["search/guided/polish.py", "surrogate/kernel.py", "search_settings.py"])
def test_a_change_to_the_search_discards_our_scores_and_keeps_the_peers(tmp_path, monkeypatch, changed):
    package = tmp_path / "package"
    (package / changed).parent.mkdir(parents=True)
    shutil.copy(cache.PACKAGE / changed, package / changed)
    monkeypatch.setattr(cache, "PACKAGE", package)
    monkeypatch.setattr(cache, "RESULTS", tmp_path)
    monkeypatch.setattr(cache, "search_fingerprint", cache.search_fingerprint.__wrapped__)

    def scores(value):
        return [cache.cached(str(ours), lambda: {"score": value}, ours=ours) for ours in (True, False)]

    assert scores(1) == scores(2) == [{"score": 1}, {"score": 1}]
    with (package / changed).open("a") as file:
        file.write("SCALE = 2\n")
    assert scores(3) == [{"score": 3}, {"score": 1}]
