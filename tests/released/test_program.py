"""A user's program sees today what it saw under a release, though a JSON object may have gained keys."""

import json

import pytest

from tests.released import program
from tests.released.code import RELEASES, run_python
from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.systems]


def with_keys_of(old, new):
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: with_keys_of(old[key], new[key]) for key in old if key in new}
    return new


@pytest.mark.parametrize(("release", "journal_format"), list(zip(RELEASES, (1, 2), strict=True)))
def test_tables_copies_equality_and_exports_are_as_released(release, journal_format):
    runs = [str(ROOT / f"tests/run/fixtures/format-{journal_format}" / name) for name in ("guided", "paper")]
    released = json.loads(run_python(release, program.__file__, *runs))
    assert with_keys_of(released, program.seen(runs)) == released
