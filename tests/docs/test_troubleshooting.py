"""Every warning and every reason for a failure in the source has a row in docs/troubleshooting.md."""

import re

import pytest

from tests.docs.causes import causes_in
from tests.docs.pages import DOCS, code_spans
from tests.support import ROOT

pytestmark = pytest.mark.slow

PAGE = (DOCS / "troubleshooting.md").read_text()


@pytest.fixture(scope="module")
def causes():
    files = (ROOT / "mpp_dist").rglob("*.py")
    readers = ROOT / "mpp_dist/simulation/readers"
    return {
        cause for file in files for cause in causes_in(file.read_text(), is_reader=readers in file.parents)
    }


def unexplained(causes, page):
    """Return the causes that open no entry in the first column of the page's tables."""
    entries = code_spans(" ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE)))
    patterns = {cause: re.escape(cause.rstrip("{} ")).replace(r"\{\}", r"\S+") for cause in causes}
    return sorted(
        cause
        for cause, pattern in patterns.items()
        if not any(re.match(rf"{pattern}(?!\w)", entry) for entry in entries)
    )


def test_every_cause_has_a_row(causes):
    assert unexplained(causes, PAGE) == []


@pytest.mark.parametrize(
    "cause",
    [
        *("no timeout", "shared files", "nothing to search", "no valid design", "constant output"),
        *("outage", "start rows disagree", "start is empty", "mixed units", "penalty"),
        *("timeout after", "killed by", "required text", "parser failed", "lost its worker"),
        *("no match", "half-written line", "expected a dict of", "marked as failed in"),
    ],
)
def test_a_missing_row_is_noticed(causes, cause):
    """These causes are written in the source in different ways, each of which the search must find."""
    page = PAGE.replace(f"`{cause}", "`something else")
    assert any(found.startswith(cause) for found in unexplained(causes, page))


def test_a_new_cause_is_noticed():
    source = 'raise SimulationError(f"melted mesh in {file}: cool it")'
    assert unexplained(causes_in(source), PAGE) == ["melted mesh in {}"]
