"""Reading the generated files, and judging what came back."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.readers.generator import Sample, sample
from mpp_dist.simulation.job import SimulationError
from mpp_dist.simulation.readers.collect import read_output
from mpp_dist.simulation.readers.reader import Reader


class Outcome(NamedTuple):
    """A value with the causes of its warnings, or else the reason for a refusal."""

    value: float | None
    notes: list[str]


def read(path: Path, entry: dict[str, Any]) -> Outcome:
    """Return what the reader makes of the file."""
    try:
        reading = read_output("f", Reader(file=path.name, **entry), path.parent)
    except SimulationError as error:
        return Outcome(None, [str(error)])
    return Outcome(reading.value, [cause for cause, _ in getattr(reading, "warnings", ())])


def verdict(true: float | None, value: float | None) -> str:
    """Return "right", "refused" or "wrong". A warning doesn't excuse a wrong number."""
    if value is None:
        return "refused"
    return "right" if true is not None and math.isclose(value, true, rel_tol=1e-9, abs_tol=1e-9) else "wrong"


def is_clear(case: Sample) -> bool:
    """Return whether the file holds the value beyond doubt, so that a refusal is a fault."""
    return case.value is not None and not case.is_ambiguous


def read_samples(seeds: Iterable[int]) -> Iterator[tuple[int, Sample, Outcome]]:
    """Yield each seed with its sample, and what was read from it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "out")
        for seed in seeds:
            case = sample(seed)
            path.write_bytes(case.content)
            yield seed, case, read(path, case.entry)
