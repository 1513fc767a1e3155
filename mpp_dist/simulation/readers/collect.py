"""Gathering one attempt's outputs from wherever the study says they are."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpp_dist.evaluation import Outputs
from mpp_dist.lists import items_of, nest
from mpp_dist.outputs import (
    LEAST_MARKER,
    OutputError,
    clean_outputs,
    describe_output,
    outliers,
    penalty_values,
)
from mpp_dist.simulation import dakota
from mpp_dist.simulation.job import LOG_FILE, RESULTS_FILE, Job, SimulationError
from mpp_dist.simulation.readers.document import read_path, read_results
from mpp_dist.simulation.readers.pattern import read_pattern
from mpp_dist.simulation.readers.phrases import matching_files
from mpp_dist.simulation.readers.pick import ReadError, Reading
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.simulation.readers.table import read_table


class Collector:
    """Reads on after a failure, so that `mpp check` can show everything that is wrong at once."""

    def __init__(self, job: Job, directory: Path) -> None:
        self._job = job
        self._directory = directory
        self._values: dict[str, Any] = {}
        self._failures: list[str] = []
        self.origins: dict[str, tuple[float | list[float] | None, str]] = {}
        """For each output, the number if it was read from a file, and where it came from or why not."""
        self.warnings: dict[str, str] = {}
        others = {*job.required, *job.optional, *job.misfits}
        used = dict.fromkeys([*job.formulas.outputs, *job.curve_outputs, *job.errors])
        self._only_in_formulas = [name for name in used if name not in others]
        """Their lack fails the evaluation only when it is judged, so a corrected formula can still use it."""

    def add_returned(self, returned: object) -> None:
        if returned is not None or not (self._job.readers or self._job.parser or self._job.stage):
            self._add(returned, "the function")

    def add_parsed(self, parsed: object) -> None:
        self._add(parsed, "the parser")

    def read_files(self) -> None:
        job = self._job
        try:
            if job.dakota:
                self._take_items(dakota.read_results(job.dakota, self._directory))
            elif job.reads_results_file:
                self._read_results_file()
        except SimulationError as error:
            self._failures.append(str(error))
        except OSError as error:
            self._failures.append(f"unreadable file: {error}")
        for name, reader in job.readers.items():
            try:
                self._take({name: read_output(name, reader, self._directory)})
            except SimulationError as error:
                self._values[name], self.origins[name] = None, (None, str(error))
                if name not in (*job.optional, *job.gradients):
                    self._failures.append(str(error))

    def _read_results_file(self) -> None:
        """Take all of `results.json`. If the study needs nothing from it, it can't fail the evaluation."""
        job = self._job
        wanted = [name for name in job.required if name not in job.readers]
        used = [name for name in self._only_in_formulas if name not in job.readers]
        if wanted or used:
            self._add(read_results(self._directory, wanted, job.counts, used), RESULTS_FILE)
        elif (self._directory / RESULTS_FILE).exists():
            try:
                given = read_results(self._directory, [])
                self._add(clean_outputs(given, (), gradients=job.gradients), RESULTS_FILE)
            except (SimulationError, OutputError, OSError) as error:
                # A file that an entry reads may be the solver's own, in any form.
                if all(reader.file != RESULTS_FILE for reader in job.readers.values()):
                    self.warnings["extra outputs left out"] = f"{RESULTS_FILE} was not used: {error}"

    def outputs(self) -> Outputs:
        if self._failures:
            raise SimulationError(self._failures[0])
        try:
            outputs = clean_outputs(self._values, self._job.required, self._job.counts, self._job.gradients)
        except OutputError:
            raise
        except Exception as error:  # The user's objects can raise anything while they are converted.
            raise SimulationError(f"unusable outputs: {type(error).__name__}: {error}") from None
        for name in self._job.required:
            self._check_plausible(name, outputs)
        for name in (*self._only_in_formulas, *self._job.checked):
            for value in items_of(outputs.get(name)):
                if isinstance(value, int | float):
                    self._check_value(name, describe_output(name), value)
        for name in self._job.optional:
            try:
                outputs |= clean_outputs({name: outputs.get(name)}, [name], self._job.counts)
                self._check_plausible(name, outputs)
            except (OutputError, SimulationError):
                outputs[name] = None
        for name in filter(outputs.__contains__, self._job.gradients):
            outputs[name] = self._gradient(name, outputs[name])
        return outputs

    def _gradient(self, name: str, value: Any) -> Any:
        """Return a gradient, or None if it is implausible. What a reader found is cut into rows."""
        if self._job.dakota and isinstance(value, list):
            # A driver's unusable gradient is an empty list.
            value = [None if row == [] else row for row in value] or None
        if name in self._job.plausible:
            try:
                for number in (x for row in items_of(value) for x in items_of(row)):
                    if isinstance(number, int | float):
                        self._check_range(name, describe_output(name), number)
            except SimulationError as error:
                self.origins[name] = (None, str(error))
                return None
        if value is None or name not in self._job.readers:
            return value
        numbers, length = items_of(value), self._job.readers[name].derivatives
        if len(numbers) == length or len(numbers) % length:
            return numbers
        return [numbers[start : start + length] for start in range(0, len(numbers), length)]

    def _check_plausible(self, name: str, outputs: Outputs) -> None:
        for number, value in enumerate(items_of(outputs[name]), 1):
            self._check_value(
                name, describe_output(name, number if name in self._job.counts else None), value
            )

    def _check_range(self, name: str, output: str, value: float) -> None:
        low, high = self._job.plausible.get(name, (None, None))
        if low is not None and value < low:
            raise SimulationError(f"implausible {output}: {value:.6g} is below {low:.6g}")
        if high is not None and value > high:
            raise SimulationError(f"implausible {output}: {value:.6g} is above {high:.6g}")

    def _check_value(self, name: str, output: str, value: float) -> None:
        self._check_range(name, output, value)
        low, high = self._job.plausible.get(name, (None, None))
        if abs(value) < LEAST_MARKER or (high if value > 0 else low) is not None:
            return
        if penalty_values([value], self._job.signs.get(name, 0)):
            cause, detail = f"penalty for output {name!r}", f'{value:.6g} is how programs say "no result"'
            self.warnings[cause] = (
                f"{detail}, so it counts as a failure; if the value is real, give the output a `plausible` "
                "range that includes it"
            )
            raise SimulationError(f"penalty for {output}: {detail}")
        if outliers([value]):
            self.warnings[f"outlier in output {name!r}"] = (
                f'{value:.6g} may mean "no result", and counts as an excellent one; give the output a '
                "`plausible` range that says whether it is real"
            )

    def _add(self, values: object, origin: str) -> None:
        if not isinstance(values, Mapping):
            clean_outputs(values, ())  # Raises, in the words that `Optimizer.tell` uses.
            return
        self._values.update(values)
        self.origins.update(
            {
                name: (None, origin)
                for name in (
                    *self._job.required,
                    *self._only_in_formulas,
                    *self._job.checked,
                    *self._job.gradients,
                )
                if name in values
            }
        )

    def _take_items(self, readings: Mapping[str, Reading]) -> None:
        """Take readings in which each item of a list has a name of its own."""
        for name, given in nest(readings, self._job.counts).items():
            reading = given
            if isinstance(given, list):
                # An unusable gradient is an empty list, and its origin says why.
                why = next((item.origin for item in given if item.value == []), None)
                reading = Reading([item.value for item in given], why or f"{given[0].origin} onwards")
            self._take({name: reading})

    def _take(self, readings: Mapping[str, Reading]) -> None:
        for name, reading in readings.items():
            self._values[name] = reading.value
            self.origins[name] = (reading.value, reading.origin)
            self.warnings |= {f"{cause} for output {name!r}": detail for cause, detail in reading.warnings}


def read_output(name: str, reader: Reader, directory: Path) -> Reading:
    """Raises SimulationError, naming the output, the file, and the line and token if there are any."""
    try:
        path = _find(reader.file, directory)
        shown = str(path.relative_to(directory))
        read = read_path if reader.path else read_pattern if reader.regex else read_table
        try:
            return read(path, shown, reader)
        except OSError as error:
            raise ReadError("unreadable file", f"{shown}: {error.strerror}") from None
    except ReadError as error:
        raise SimulationError(f"{error.cause} for output {name!r}: {error.detail}") from None


def _find(file: str | None, directory: Path) -> Path:
    matches = matching_files(directory, file or LOG_FILE)
    if not matches and file is None:
        raise ReadError("empty log", "the simulation printed nothing; set file if the number is in one")
    if not matches:
        raise ReadError("missing file", f"{file} was not written")
    if len(matches) > 1:
        names = ", ".join(str(path.relative_to(directory)) for path in matches[:3])
        raise ReadError("several files", f"{file} matches {names}; name one")
    return matches[0]
