"""The rules of the package's layout that import-linter can't check."""

import ast
from collections import Counter

import pytest

from tests.support import ROOT

SOURCES = sorted((ROOT / "mpp_dist").rglob("*.py"))


def test_a_folder_has_about_a_dozen_files_at_most():
    counts = Counter(path.parent for path in SOURCES if not path.name.startswith("__"))
    del counts[ROOT / "mpp_dist/cli"]
    assert counts and {folder: count for folder, count in counts.items() if count > 13} == {}


@pytest.mark.slow
def test_no_two_classes_share_a_name_or_nearly():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())))
    names = Counter(
        node.name.strip("_").removesuffix("s") for node in nodes if isinstance(node, ast.ClassDef)
    )
    assert names and [name for name, count in names.items() if count > 1] == []
