"""Tells from the stamps of a work directory's files what each part of a restarted simulation wrote.

OpenFOAM starts a new file of results at each restart, in a folder named after the time from which it goes
on. The file that the study names then ends at the first interruption, with a plausible but wrong last row.
Such files are joined into the one that an uninterrupted run would have written. For any other solver, we
warn if a file seems to lack a part.
"""

import contextlib
import itertools
import math
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

from mpp_dist.simulation.job import Job
from mpp_dist.simulation.readers.phrases import matching_files
from mpp_dist.simulation.readers.reader import Reader
from mpp_dist.system.ownership import drafting

_SERIES_FILE = re.compile(
    r"(?P<folder>(?:.*/)?postProcessing/.+)/(?P<time>\d+(?:\.\d+)?(?:e[-+]\d+)?)/"
    r"(?P<stem>[^/]+?)(?:_(?P=time))?(?P<suffix>\.\w+)?"
)
"""A second start from the same time adds that time to the file's name."""
_TIME_HEADING = re.compile(rb"#\s*Time\b")


Stamps = dict[str, list[int]]
"""Each file's size and time of change, by its relative path. Some also have a checksum of their end."""
_END_BYTES = 1024


def stamps_of(
    folder: Path, between_folders: Callable[[], None] = lambda: None, *, uncached: bool = False
) -> Stamps:
    """Return the stamps of all files below a folder. Links are followed only to files.

    With `uncached`, each file is opened first, which makes NFS ask its server (close-to-open, nfs(5)).
    """
    stamps: Stamps = {}
    pending, prefix = [str(folder)], f"{folder}/"
    while pending:
        between_folders()
        with contextlib.suppress(OSError), os.scandir(pending.pop()) as entries:
            for entry in entries:
                with contextlib.suppress(OSError):
                    if entry.is_dir(follow_symlinks=False):
                        pending.append(entry.path)
                    elif entry.is_file():
                        if uncached:
                            with contextlib.suppress(PermissionError):
                                os.close(os.open(entry, os.O_RDONLY))
                        status = entry.stat()
                        stamps[entry.path.removeprefix(prefix)] = [status.st_size, status.st_mtime_ns]
    return stamps


def add_checksums(stamps: Stamps, folder: Path, patterns: Iterable[str]) -> None:
    """Add a checksum for the files that match, so that appending to them can be told from replacing them."""
    for path in {path for pattern in patterns for path in matching_files(folder, pattern)}:
        if stamp := stamps.get(str(path.relative_to(folder))):
            with contextlib.suppress(OSError):
                stamp[2:] = [_checksum_before(path, stamp[0])]


def is_unchanged(now: list[int] | None, before: list[int] | None) -> bool:
    """Compare two stamps. Times count in whole seconds, as two mounts of one disk may round differently.

    That is fine enough, because a restart comes only after its directory has been quiet for a second.
    """
    return bool(now and before and now[0] == before[0] and now[1] // 10**9 == before[1] // 10**9)


def first_new_byte(path: Path, before: list[int] | None) -> int:
    """Return a file's size `before`, if it has only been appended to since, and otherwise 0."""
    if before is None:
        return 0
    size, status = before[0], path.stat()
    if status.st_size == size:
        # The same text may have been written anew.
        return size if is_unchanged([size, status.st_mtime_ns], before) else 0
    return size if status.st_size > size and before[2:] == [_checksum_before(path, size)] else 0


def _checksum_before(path: Path, end: int) -> int:
    with path.open("rb") as file:
        return zlib.crc32(file.read(end - file.seek(max(0, end - _END_BYTES))))


@dataclass
class ContinuedOutputs:
    job: Job
    """The job, with readers that name the joined files."""
    warnings: dict[str, str] = field(default_factory=dict)
    real_names: dict[str, str] = field(default_factory=dict)

    def with_real_names(self, text: str) -> str:
        for joined, name in self.real_names.items():
            text = text.replace(joined, f"{name} (joined with its continuations)")
        return text


def series_stamps(stamps: Stamps) -> Stamps:
    """Return the part of a restart's stamps that is still needed after the next restart."""
    return {name: stamp for name, stamp in stamps.items() if _SERIES_FILE.fullmatch(name)}


@contextlib.contextmanager
def continued_outputs(job: Job, directory: Path, restarts: Sequence[Stamps]) -> Iterator[ContinuedOutputs]:
    """Yield how to read a directory, given its stamps at each restart. Joined files last for the block."""
    continued = ContinuedOutputs(job)
    if not restarts:
        yield continued
        return
    now, readers = stamps_of(directory), dict(job.readers)
    joined: dict[tuple[str, ...], str] = {}
    with contextlib.ExitStack() as drafts:
        for output, reader in job.readers.items():
            paths = matching_files(directory, reader.file) if reader.file else []
            names = {str(path.relative_to(directory)) for path in paths}
            chains = (_chain(name, [*restarts, now]) for name in sorted(names))
            # If a pattern matches files that are not all parts of one, reading it fails as it always does.
            if (chain := next((each for each in chains if names <= set(each)), None)) is None:
                continue
            if len(chain) > 1 and any(_has_time_heading(directory / name) for name in chain):
                if chain not in joined:
                    folder = drafts.enter_context(drafting(directory / "joined"))
                    folder.mkdir()
                    _join(directory, chain, path := folder / Path(chain[0]).name)
                    joined[chain] = str(path.relative_to(directory))
                    continued.real_names[joined[chain]] = chain[0]
                readers[output] = replace(reader, file=joined[chain])
            elif doubt := _doubt(reader, directory, chain[0], restarts[-1].get(chain[0]), now.get(chain[0])):
                continued.warnings[f"partial file after a restart for output {output!r}"] = doubt
        continued.job = replace(job, readers=readers)
        yield continued


def _chain(first: str, states: Sequence[Stamps]) -> tuple[str, ...]:
    """Return a file and its continuations, given the directory's stamps after each part of the simulation.

    A file is continued only if it was the latest of its series when a part ended. So the file of a
    command's first solver is not joined with that of its second.
    """
    chain = [first]
    for before, after in itertools.pairwise(states):
        known = _series(first, before)
        written = [name for name in _series(first, after) if not is_unchanged(after[name], before.get(name))]
        if written and known and chain[-1] == max(known, key=lambda name: (before[name][1], _start(name))):
            chain.append(min(written, key=_start))
    return tuple(dict.fromkeys(chain))


def _series(name: str, stamps: Stamps) -> list[str]:
    """Return the files that one function object wrote under this name, from any start time."""

    def key(each: str) -> tuple[str, ...] | None:
        parts = _SERIES_FILE.fullmatch(each)
        return parts and parts.group("folder", "stem", "suffix")

    wanted = key(name)
    return sorted(each for each in stamps if key(each) == wanted) if wanted else []


def _start(name: str) -> float:
    return float(Path(name).parent.name)


def _has_time_heading(path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        return any(map(_TIME_HEADING.match, _heading(file)))
    return False


def _heading(file: BinaryIO) -> Iterator[bytes]:
    return itertools.takewhile(lambda line: line.startswith(b"#"), file)


def _join(directory: Path, chain: Sequence[str], target: Path) -> None:
    """Write one heading, and each file's rows up to the time from which a later one computed them again."""
    paths = [directory / name for name in chain if (directory / name).exists()]
    with target.open("wb") as joined:
        with next(filter(_has_time_heading, paths)).open("rb") as file:
            joined.writelines(_heading(file))
        last = -math.inf
        for index, path in enumerate(paths):
            until = min((_start(str(later)) for later in paths[index + 1 :]), default=math.inf)
            written = last
            with path.open("rb") as file:
                for line in file:
                    if line.startswith(b"#") or (until < math.inf and not line.endswith(b"\n")):
                        continue
                    time = _time_of(line)
                    # A line that is not a row is left for the reader to judge.
                    if time is None or written < time <= until:
                        joined.write(line)
                        last = last if time is None else time


def _time_of(line: bytes) -> float | None:
    try:
        return float(line.split(maxsplit=1)[0])
    except (ValueError, IndexError):
        return None


def _doubt(
    reader: Reader, directory: Path, name: str, before: list[int] | None, now: list[int] | None
) -> str | None:
    if is_unchanged(now, before):
        return (
            f"{name} was not written after the restart; unless it was complete by then, make `restart` "
            "append to it, or join the solver's files at the end of that command"
        )
    needs_all_rows = reader.row not in (None, "last", -1)
    if needs_all_rows and before and before[0] and not first_new_byte(directory / name, before):
        return (
            f"{name} was written anew after the restart, so row = {reader.row!r} may see only the last part; "
            "if it is a history, make `restart` append to it"
        )
    return None
