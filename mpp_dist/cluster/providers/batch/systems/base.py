"""The interface of a batch system, and the terms in which all of them report their jobs."""

import abc
import re
import shlex
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

from mpp_dist.cluster.dask_backend.site import job_header
from mpp_dist.errors import RunError, StudyError
from mpp_dist.formats.durations import format_clock
from mpp_dist.study.cluster import ClusterSettings

State = Literal["queued", "held", "impossible", "stuck", "running", "suspended", "ending", "ended"]
"""Three of these never start by themselves. A person has `held` the job, or its request is `impossible` on
this cluster, or it is `stuck` after a failed launch. Only in the last case can a new job do better."""

_SHOWN_CHARACTERS = 600


class ListedJob(NamedTuple):
    id: str
    """The job's number, which its worker also knows."""
    state: State
    reason: str = ""
    """The system's own words for why the job is in this state."""
    full_id: str = ""
    """What the system's commands call the job, if that is more than its number."""


class CommandError(RunError):
    """The batch system refused, or did not answer."""


class CommandResult(NamedTuple):
    program: str
    code: int
    out: str
    err: str

    def output(self, harmless: str | None = None) -> str:
        """Return what was printed. A failure raises CommandError, unless its message matches `harmless`."""
        if self.code and not (harmless and re.search(harmless, self.err or self.out)):
            raise self.failure()
        return self.out

    def failure(self) -> CommandError:
        message = one_line(self.err.strip() or self.out) or f"exit code {self.code}"
        return CommandError(f"{self.program} failed: {message}")


Call = Callable[[Sequence[str]], Awaitable[CommandResult]]


class BatchSystem(abc.ABC):
    """Describes the jobs of one pool, which all have the given `name`, to one kind of batch system."""

    job_class: ClassVar[str]
    """The name of dask-jobqueue's class for this system."""
    programs: ClassVar[tuple[str, ...]]
    id_variable: ClassVar[str]
    submitted: ClassVar[str]
    """The pattern of the line that confirms a submission. Its first group is the job's number."""
    queue_flags: ClassVar[tuple[str, ...]] = ("-q",)
    account_flags: ClassVar[tuple[str, ...]]
    name_flags: ClassVar[tuple[str, ...]]
    unusable_options: ClassVar[str]
    """A pattern for options that make an array of jobs, or keep the submission from returning a job."""

    can_tell_ending: ClassVar[bool] = False
    """Whether `why_ending` asks the system."""
    probe_must_be_silent: ClassVar[bool] = False
    """Whether a probe that prints anything has failed, whatever its exit code."""

    def __init__(self, settings: ClusterSettings, name: str) -> None:
        self.settings = settings
        self.name = name
        self._options = [word for option in settings.options or () for word in _words(option)]
        if self.option(*self.name_flags) is not None:
            raise StudyError("cluster.options: a run finds its jobs by their name; remove the job name")
        if found := re.search(rf"(?<!\S)(?:{self.unusable_options})", " ".join(self._options)):
            raise StudyError(
                f"cluster.options: {found[0].strip()!r} can't be used, because a run submits single jobs "
                "and doesn't wait for them; remove it, and set `jobs` to the number of jobs"
            )

    @cached_property
    def header(self) -> str:
        """The script's directives."""
        settings, arguments = self.settings, self.arguments()
        arguments["job_extra_directives"] += settings.options or ()
        # The site's default must go if an option sets the same thing, since some systems would use both.
        for value, flags in ((settings.queue, self.queue_flags), (settings.account, self.account_flags)):
            if value is None and self.option(*flags) is not None:
                arguments["job_directives_skip"].append(f" {flags[0]} ")
        arguments |= {"job_name": self.name, "queue": settings.queue, "cores": settings.job_cores}
        return job_header(settings.kind, self.job_class, **arguments)

    @cached_property
    def directives(self) -> list[str]:
        """The words of the directives, as they would be written on a command line."""
        return [word for line in self.header.splitlines() for word in _words(line.partition(" ")[2])]

    @property
    def walltime(self) -> str | None:
        return None if self.settings.walltime is None else format_clock(self.settings.walltime)

    def option(self, *flags: str) -> str | None:
        """Return the value that the study's options give to one of these flags."""
        return flag_value(self._options, *flags)

    def has_option(self, pattern: str) -> bool:
        return any(re.search(pattern, option) for option in self.settings.options or ())

    @abc.abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Return the arguments of the `job_class`. They must cover each resource that the study sets."""

    def submit_command(self) -> list[str]:
        return [self.programs[0]]

    @abc.abstractmethod
    async def list_jobs(self, call: Call, user: str) -> list[ListedJob]:
        """Return the user's jobs of this name. Raise CommandError if the answer may be incomplete."""

    @abc.abstractmethod
    def cancel_command(self, user: str) -> list[str]:
        """Return the command that cancels the jobs whose ids follow it."""

    def submitted_id(self, answer: str) -> str | None:
        """Return the new job's number if it is beyond doubt. Sites' wrappers print numbers of their own."""
        if terse := re.fullmatch(r"(\d+)(?:;\S+)?", answer.strip()):
            return terse[1]
        numbers = set(re.findall(self.submitted, answer, re.MULTILINE))
        return numbers.pop() if len(numbers) == 1 else None

    @staticmethod
    def granted_cores(environment: Mapping[str, str]) -> int | None:
        """Inside a job, return the cores that it has on this node, if the system says so reliably."""
        return None

    @staticmethod
    @abc.abstractmethod
    def granted_hosts(environment: Mapping[str, str]) -> dict[str, int]:
        """Inside a job, return its cores on each host, starting with the host that runs the script.

        Raise KeyError, ValueError or OSError if the system's list is missing or can't be read.
        """

    @staticmethod
    @abc.abstractmethod
    def probe_commands(hosts: Sequence[str]) -> list[list[str]]:
        """Inside a job, return commands that all succeed only if a process can be started on these hosts."""

    @staticmethod
    def why_ending(job_id: str) -> str | None:
        """Inside a job, return why the system is ending it, or None. Raise CommandError on silence."""
        return None

    @staticmethod
    def time_left(job_id: str) -> float | None:
        """Inside a job, return the seconds until its limit, if the system can be asked."""
        return None


def job_number(job_id: str) -> str:
    """Return the number that starts a job id. PBS appends its server's name."""
    return number[0] if (number := re.match(r"\d+", job_id)) else ""


def state_of(text: str, patterns: Mapping[State, str], default: State) -> State:
    """Return the first state whose pattern matches the whole text."""
    return next((state for state, pattern in patterns.items() if re.fullmatch(pattern, text)), default)


def flag_value(words: Sequence[str], *flags: str) -> str | None:
    """Return the last value of a flag, written as `-f x`, `--flag x`, `--flag=x` or `-Fx`."""
    value = None
    for word, following in zip(words, [*words[1:], ""], strict=False):
        for flag in flags:
            if word == flag:
                value = following
            elif word.startswith(f"{flag}=") or (len(flag) == 2 and word.startswith(flag)):
                value = word.removeprefix(flag).removeprefix("=")
    return value


def one_line(text: str) -> str:
    return " ".join(text.split())[-_SHOWN_CHARACTERS:]


def _words(directive: str) -> list[str]:
    try:
        return shlex.split(directive, comments=True)
    except ValueError:
        return directive.split()
