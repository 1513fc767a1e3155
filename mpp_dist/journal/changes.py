"""How a study differs from the one that a run recorded."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from mpp_dist.study import Study
from mpp_dist.study.stages import deciding_keys

_CHECKS = ("require", "forbid")


def result_settings(study: Study) -> dict[str, Any]:
    """Return the settings under `simulation` and `outputs` on which a simulation's result may depend."""
    table = study.as_table()
    if stages := table.get("stages"):
        return {
            "stages": {name: deciding_keys(each) for name, each in stages.items()},
            "outputs": table["outputs"],
        }
    return {"simulation": deciding_keys(table["simulation"]), "outputs": table["outputs"]}


def reading_of(study: Study) -> dict[str, Any]:
    """Return the settings that decide what is read from a work directory."""
    table = study.as_table()
    reading = {"outputs": table["outputs"], "simulation": {key: table["simulation"][key] for key in _CHECKS}}
    stages = {
        name: {key: each[key] for key in ("outputs", *_CHECKS)}
        for name, each in table.get("stages", {}).items()
    }
    return reading | ({"stages": stages} if stages else {})


def with_reading(study: Study, reading: Mapping[str, Any]) -> Study:
    """Return the study with the settings that `reading_of` gave, for those stages that it still has."""
    table = study.as_table()
    stages = {
        name: each | reading.get("stages", {}).get(name, {}) for name, each in table.get("stages", {}).items()
    }
    simulation = table["simulation"] | reading["simulation"]
    return study.replace(outputs=reading["outputs"], simulation=simulation, stages=stages)


def is_reading_key(key: str) -> bool:
    """Return whether a key of the study, such as `outputs.drag.regex`, is among those of `reading_of`."""
    return bool(re.match(rf"((simulation|stages\.[^.]+)\.)?(outputs|{'|'.join(_CHECKS)})\b", key))


def criteria_of(study: Study) -> dict[str, Any]:
    """Return the part of a study by which evaluations are judged and designs are proposed."""
    table = study.problem.as_table() | {"curves": study.problem.measured_curves}
    return {key: value for key, value in table.items() if key != "units" and value}


def changed_files(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """Return the names whose fingerprints differ, or that only one side has."""
    return sorted(name for name in {*old, *new} if old.get(name) != new.get(name))


def differences(old: Mapping[str, Any], new: Mapping[str, Any], path: str = "") -> Iterator[str]:
    """Yield a line such as "search.prey: was 20, now 40" for each key of two nested tables that differs."""
    for key in {**old, **new}:
        if key not in new:
            yield f"{path}{key}: removed"
        elif key not in old:
            yield f"{path}{key}: added"
        elif isinstance(old[key], dict) and isinstance(new[key], dict):
            yield from differences(old[key], new[key], f"{path}{key}.")
        elif old[key] != new[key]:
            was, now = (json.dumps(table[key], ensure_ascii=False)[:200] for table in (old, new))
            yield f"{path}{key}: was {was}, now {now}"
