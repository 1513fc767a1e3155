"""The one check of what a simulation returned. Slot processes import it: standard library only."""

import difflib
import json
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from mpp_dist.errors import MppError
from mpp_dist.evaluation import Outputs

MAX_OUTPUT_BYTES = 1_000_000
"""Of one evaluation's outputs as JSON: every one is journalled and held in memory."""
_MAX_DEPTH = 8


class OutputError(MppError, ValueError):
    """What a simulation returned can't be used. The message is the failed evaluation's reason."""


def clean_outputs(returned: object, required: Iterable[str]) -> Outputs:
    """Outputs as plain JSON data, with a finite float for each `required` name.

    Other outputs never fail an evaluation by their type: non-finite numbers become None, arrays become
    lists, and unknown objects become text.
    """
    if not isinstance(returned, Mapping):
        raise OutputError(f"expected a dict of outputs by name, got {reprlib.repr(returned)}")
    outputs: Outputs = {}
    for name in required:
        if name not in returned:
            raise OutputError(_missing(name, [str(key) for key in returned]))
        outputs[name] = _finite(name, returned[name])
    others = {str(name): _plain(value, 0) for name, value in returned.items() if str(name) not in outputs}
    if others and (size := len(json.dumps(others))) > MAX_OUTPUT_BYTES:
        raise OutputError(
            f"the outputs take {size:,} bytes and the limit is {MAX_OUTPUT_BYTES:,}; write some to a file"
        )
    return outputs | others


def _missing(name: str, given: list[str]) -> str:
    nearest = difflib.get_close_matches(name, given[:1000], n=1)
    if nearest:
        return f"output {name!r} is missing; the simulation gave {nearest[0]!r}, so rename one of them"
    listed = ", ".join(given[:10]) + (", ..." if len(given) > 10 else "")
    return f"output {name!r} is missing (got: {listed or 'none'}); return it, or take it out of the problem"


def _finite(name: str, value: Any) -> float:
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):
        value = value.item()
    if not isinstance(value, numbers.Real | Decimal):
        raise OutputError(f"output {name!r} is {reprlib.repr(value)}, not a number")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise OutputError(f"output {name!r} is {number}, not a finite number")
    return number


def _plain(value: Any, depth: int) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        return float(value) if math.isfinite(value) else None
    if depth < _MAX_DEPTH and isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if depth < _MAX_DEPTH and isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    return str(value)
