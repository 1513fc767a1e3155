"""A program that was written against a release keeps working. Each JSON file here describes one release."""

import json
import re
from pathlib import Path

import pytest

from tests.released.interface import REQUIRED, describe

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def today():
    return describe()


@pytest.mark.parametrize("file", sorted(Path(__file__).parent.glob("*.json")), ids=lambda file: file.stem)
def test_released_names_signatures_keys_flags_and_routes_still_hold(today, file):
    released = json.loads(file.read_text())
    # What was required may become optional.
    changed = {
        fact: (was, today.get(fact))
        for fact, was in released.items()
        if fact not in today or was not in (REQUIRED, today[fact])
    }
    assert changed == {}

    def owner(fact):
        return re.sub(r"\(\w+\)$| (\?|-|argument ).*", "", fact)

    newly_required = [fact for fact in today.keys() - released.keys() if today[fact] == REQUIRED]
    assert [fact for fact in newly_required if owner(fact) in released or fact.startswith("study key")] == []
