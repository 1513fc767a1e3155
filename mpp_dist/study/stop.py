"""The `[stop]` table: the rules that may end a run before its budget is spent."""

from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from mpp_dist.problem.declared import Declared, Number, Whole

_YEARS = range(1971, 9999)
"""The years in which every time zone has a timestamp."""


def _moment(value: Any) -> datetime:
    """Return a date with its time. A date alone is refused, since it could mean the day's start or end."""
    text = value.isoformat() if isinstance(value, date | time) else str(value).strip()
    try:
        moment = datetime.fromisoformat(text) if ":" in text[10:] else None
    except ValueError:
        moment = None
    if moment is None or moment.year not in _YEARS:
        raise ValueError(
            "expected a date with its time, such as 2027-01-08T08:00:00, or 2027-01-08T08:00:00+01:00 "
            f"with a time zone; got {text[:40]!r}"
        )
    return moment


def _share(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"expected a share between 0 and 1, such as 0.01 for 1%, got {value:g}")
    return value


class Stalled(Declared):
    """The search has stalled if this many simulations have improved the front by less than `gain`."""

    simulations: Annotated[Whole, Field(ge=1, le=2**53)]
    gain: Annotated[Number, AfterValidator(_share)] = 0.01


def _stalled(value: Any) -> Any:
    if not isinstance(value, Mapping | Stalled):
        raise ValueError(f"expected a table, such as {{ simulations = 30, gain = 0.01 }}, got {value!r:.40}")
    return value


class StopSettings(Declared):
    """The study's `[stop]` table. A deadline with no time zone is in the coordinator's."""

    core_hours: Annotated[Number, Field(gt=0)] | None = None
    deadline: Annotated[datetime, BeforeValidator(_moment)] | None = None
    stalled: Annotated[Stalled, BeforeValidator(_stalled)] | None = None
