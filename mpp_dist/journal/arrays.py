"""Keeps large gradients in binary files beside the journal, which are read only when they are used.

One outcome's gradients share a file of little-endian doubles, which is named by their hash. A line has null
in the place of each, and under `arrays` the path to that outcome, the hash and each gradient's shape. NaN
stands for a null in the place of a number, and a row of infinities for one in the place of a row.
"""

import contextlib
import functools
import hashlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpp_dist.journal.long_lists import LONG
from mpp_dist.system.atomic import replace_file, sync_to_disk

ARRAYS = "journal.arrays"
_DOUBLE = np.dtype("<f8")
_ROWS = ("evaluations", "outcomes", "tasks")
"""The keys under which a record may list several outcomes."""

Fetch = Callable[[str], bytes]
"""Returns the content of the file with a hash, or raises OSError."""
_Record = dict[str, Any]


class _NumberFile:
    """A file of numbers, which has its `content` at hand until that is on the disk."""

    __slots__ = ("content", "fetch", "name")

    def __init__(self, name: str, fetch: Fetch, content: bytes | None = None) -> None:
        self.name, self.fetch, self.content = name, fetch, content


@functools.lru_cache(maxsize=8)
def _numbers(file: _NumberFile) -> NDArray[np.float64]:
    """Return a file's numbers, or raise OSError. Hundreds of gradients may ask for one file in turn."""
    content = file.content or file.fetch(file.name)
    if _name_of(content) != file.name:
        raise OSError("it is damaged")
    return np.frombuffer(content, _DOUBLE)


class StoredArray(Sequence[Any]):
    """A gradient in a file, which reads like its nested lists. `tolist` and `copy.deepcopy` return those.

    If the file is lost, its numbers are missing, as those of a failed adjoint are, and reading it warns.
    """

    __slots__ = ("_file", "_start", "shape")

    def __init__(self, file: _NumberFile, start: int, shape: Sequence[int]) -> None:
        self._file, self._start, self.shape = file, start, tuple(shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        stored = self._stored()
        return np.where(np.isinf(stored), np.nan, stored).astype(dtype or float, copy=False)

    def tolist(self) -> list[Any]:
        return _as_lists(self._stored())

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        stored = self._stored()
        return _as_lists(stored[index]) if isinstance(index, slice) else _as_lists(stored[[index]])[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StoredArray):
            return self.tolist() == other
        mine, theirs = ((each._file.name, each._start, each.shape) for each in (self, other))
        return mine == theirs or self.tolist() == other.tolist()

    __hash__ = None  # type: ignore[assignment]

    def __deepcopy__(self, memo: object) -> list[Any]:
        return self.tolist()

    def __repr__(self) -> str:
        return f"<{' × '.join(map(str, self.shape))} numbers>"

    def _stored(self) -> NDArray[np.float64]:
        try:
            return _numbers(self._file)[self._start : self._start + math.prod(self.shape)].reshape(self.shape)
        except OSError as error:
            cause = f"{ARRAYS}/{self._file.name} can't be read ({error.strerror or error})"
            warnings.warn(f"{cause}, so its gradients count as missing", RuntimeWarning, stacklevel=3)
            return np.full(self.shape, np.nan)


class ArrayFiles:
    """One journal's files. With `fetch`, they come from elsewhere, as from a service."""

    def __init__(self, directory: Path, fetch: Fetch | None = None) -> None:
        self._folder = directory.absolute() / ARRAYS
        self._fetch = fetch or functools.partial(_read, self._folder)
        self._unsynced: list[_NumberFile] = []
        self._holders: set[str] = set()
        """The outputs that hold gradients in the study that is in force."""

    def note_study(self, study: _Record) -> None:
        tables = [study.get("simulation", {}), *study.get("stages", {}).values()]
        endings = ["", *(f"_{point}" for table in tables for point in table.get("for_each") or ())]
        # The table may name each point's gradient, which its task gives under the plain name.
        plain = {
            holder.removesuffix(end)
            for name, holder in study.get("gradients", {}).items()
            for end in endings
            if name.endswith(end)
        }
        self._holders = {holder + end for holder in plain for end in endings}

    def packed(self, record: _Record) -> tuple[_Record, _Record]:
        """Return the record to write and the record to apply. The next `sync` writes the files."""
        if not self._holders:
            return record, record
        written, applied = dict(record), dict(record)
        lists = [] if "outputs" in record else [key for key in _ROWS if key in record]
        for key in lists:
            written[key], applied[key] = ([dict(row) for row in record[key]] for _ in range(2))
        for place in [[], *([key, index] for key in lists for index in range(len(record[key])))]:
            outputs = _at(record, place).get("outputs", {})
            arrays = {name: _as_array(value) for name, value in outputs.items() if name in self._holders}
            moved = {name: array for name, array in arrays.items() if array is not None}
            if sum(array.size for array in moved.values()) >= LONG:
                file, shapes = self._add(moved.values()), {name: array.shape for name, array in moved.items()}
                _at(written, place)["outputs"] = outputs | dict.fromkeys(moved)
                _at(applied, place)["outputs"] = outputs | _views(file, shapes)
                written.setdefault("arrays", []).append([*place, file.name, shapes])
        return (written | {"format": 3}, applied) if "arrays" in written else (record, record)

    def unpack(self, record: _Record) -> None:
        """Put a `StoredArray` in the place of each gradient of a record that was just read."""
        for *place, name, shapes in record.pop("arrays", ()):
            _at(record, place)["outputs"].update(_views(_NumberFile(name, self._fetch), shapes))

    def sync(self) -> None:
        """Return once every file is on the disk. After an OSError it may be tried again."""
        if self._unsynced and not self._folder.is_dir():
            self._folder.mkdir()
            sync_to_disk(self._folder.parent)
        while self._unsynced:
            file = self._unsynced[-1]
            replace_file(self._folder / file.name, file.content or b"")
            self._unsynced.pop().content = None

    def _add(self, arrays: Iterable[NDArray[np.float64]]) -> _NumberFile:
        content = b"".join(array.tobytes() for array in arrays)
        self._unsynced.append(_NumberFile(_name_of(content), self._fetch, content))
        return self._unsynced[-1]


def _at(record: _Record, place: Sequence[Any]) -> _Record:
    return record[place[0]][place[1]] if place else record


def _views(file: _NumberFile, shapes: Mapping[str, Sequence[int]]) -> dict[str, StoredArray]:
    starts = accumulate(map(math.prod, shapes.values()), initial=0)
    return {
        name: StoredArray(file, start, shape)
        for (name, shape), start in zip(shapes.items(), starts, strict=False)
    }


def _as_array(value: Any) -> NDArray[np.float64] | None:
    """Return a gradient as it is stored, or None if it would not come back the same."""
    if not isinstance(value, list | StoredArray):
        return None
    rows = list(value)
    if first := next((row for row in rows if isinstance(row, list | StoredArray)), None):
        with contextlib.suppress(ValueError):
            gap = np.full(np.shape(first), np.inf)
            rows = [gap if row is None else row for row in rows]
    try:
        array = np.array(rows, dtype=_DOUBLE)
    except (TypeError, ValueError, OverflowError):
        return None
    return array if array.size and _as_lists(array) == value else None


def _as_lists(array: NDArray[np.float64]) -> list[Any]:
    if np.isfinite(array).all():
        return list(array.tolist())
    rows = np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
    return [None if np.isinf(stored).all() else row for stored, row in zip(array, rows, strict=True)]


def _read(folder: Path, name: str) -> bytes:
    return (folder / name).read_bytes()


def _name_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
