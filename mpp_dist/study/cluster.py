"""The study's `[cluster]` table."""

import math
import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mpp_dist.problem.declared import Declared, InvalidValuesError, Seconds, Whole

MAX_SLOTS = 4096
BATCH_KINDS = ("slurm", "pbs", "sge", "lsf")

_LAUNCHER_MARKS = ("cores", "hosts", "hostfile")
_BATCH_LAUNCHERS = r"(?<![\w.-])(srun|ibrun|aprun|jsrun|blaunch|pbsdsh|ccc_mprun)(?!\S)"
"""These work only inside a job."""
_PORTABLE_KEYS = ("cores_per_simulation", "gpus_per_simulation", "launcher", "scratch", "lost_after")
_SCHEDULER_KEYS = ("address", "credentials")
_BATCH_KEYS = (
    *("queue", "account", "walltime", "cores", "memory", "jobs"),
    *("setup", "options", "interface", "python", "stages"),
)


def _word(text: str) -> str:
    if not re.fullmatch(r"\w[\w.,@:+/-]{0,199}|@[\w.-]{1,199}", text, re.ASCII):
        raise ValueError(f"expected a name of letters, digits and . , @ : + / - _, got {text!r:.80}")
    return text


def _option(text: str) -> str:
    if not text.startswith("-") or not text.isprintable():
        raise ValueError(f'expected one line that starts with a dash, like "--qos=long", got {text!r:.80}')
    return text


def _launcher(text: str) -> str:
    text = text.strip()
    expected = 'expected "mpirun", "srun", or one line such as "mpiexec -n {{ cores }} -f {{ hostfile }}"'
    if not text or not text.isprintable() or len(text) > 2000:
        raise ValueError(f"{expected}, got {text!r:.80}")
    rest = re.sub(rf"\{{\{{\s*({'|'.join(_LAUNCHER_MARKS)})\s*\}}\}}", "", text)
    if mark := re.search(r"\{\{.*?(\}\}|$)", rest):
        marks = ", ".join(f"{{{{ {name} }}}}" for name in _LAUNCHER_MARKS)
        raise ValueError(f"{mark[0]!r:.40} is not known here; a launcher's line may use {marks}")
    try:
        shlex.split(text)
    except ValueError as error:
        raise ValueError(f"the shell can't read {text!r:.80}: {str(error).lower()}") from None
    return text


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _bytes(text: Any) -> int:
    """Parse a size such as "16GB". Batch systems mean powers of 1024 by G, GB and GiB alike."""
    size = isinstance(text, str) and re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([MGT])(?:I?B)?", text.upper())
    if not size or not float(size[1]):
        raise ValueError(f'expected a size with its unit, like "500MB" or "16GB", got {text!r:.80}')
    return math.ceil(float(size[1]) * (1 << {"M": 20, "G": 30, "T": 40}[size[2]]))


def _walltime(seconds: float) -> float:
    if seconds < 60:
        raise ValueError(f'{seconds:g} s is under a minute; give a unit, as in "12h"')
    return seconds


_Count = Annotated[Whole, Field(ge=1, le=MAX_SLOTS)]
_Word = Annotated[str, AfterValidator(_word)]
_Memory = Annotated[str, BeforeValidator(lambda text: _bytes(text) and text)]
_Options = Annotated[tuple[Annotated[str, AfterValidator(_option)], ...], BeforeValidator(_as_list)]
_WallTime = Annotated[Seconds, AfterValidator(_walltime)]


class StageJobs(Declared):
    """A `[cluster.stages.NAME]` table: how one stage's batch jobs differ from the others."""

    queue: _Word | None = None
    walltime: _WallTime | None = None
    memory: _Memory | None = None
    options: _Options = ()


class ClusterSettings(Declared):
    """Where simulations run."""

    kind: Literal["local", "scheduler", "slurm", "pbs", "sge", "lsf"] = "local"
    slots: _Count | None = None
    cores_per_simulation: _Count = 1
    nodes_per_simulation: _Count = 1
    gpus_per_simulation: Annotated[Whole, Field(ge=0, le=MAX_SLOTS)] = 0
    launcher: Annotated[str, AfterValidator(_launcher)] | None = None
    scratch: str | None = None
    lost_after: Seconds = 60.0

    address: str | None = None
    credentials: str | None = None

    queue: _Word | None = None
    account: _Word | None = None
    walltime: _WallTime | None = None
    cores: _Count | None = None
    memory: _Memory | None = None
    jobs: _Count | None = None
    setup: Annotated[tuple[str, ...], BeforeValidator(_as_list)] | None = None
    options: _Options | None = None
    interface: _Word | None = None
    python: Annotated[str, Field(min_length=1)] | None = None
    stages: dict[str, StageJobs] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The cores, nodes and GPUs of one simulation."""
        return self.cores_per_simulation, self.nodes_per_simulation, self.gpus_per_simulation

    @property
    def job_cores(self) -> int:
        return self.cores or self.cores_per_simulation

    @property
    def job_nodes(self) -> int:
        """Slots of one node share a job's only node, and wider ones have nodes of their own."""
        return 1 if self.nodes_per_simulation == 1 else self.job_slots * self.nodes_per_simulation

    @property
    def node_cores(self) -> int:
        return self.job_cores // self.job_nodes

    @property
    def node_gpus(self) -> int:
        return self.job_slots * self.gpus_per_simulation // self.job_nodes

    @property
    def node_bytes(self) -> int | None:
        return self.job_bytes and math.ceil(self.job_bytes / self.job_nodes)

    @property
    def job_bytes(self) -> int | None:
        return None if self.memory is None else _bytes(self.memory)

    @property
    def job_slots(self) -> int:
        return self.job_cores // self.cores_per_simulation

    @property
    def job_count(self) -> int:
        """Return the number of batch jobs that was asked for, but no more than `slots` can use."""
        needed = self.slots and math.ceil(self.slots / self.job_slots)
        return min(filter(None, (self.jobs, needed)), default=1)

    def as_table(self) -> dict[str, Any]:
        # A resume compares this with the table in the run's record, and the first release had no such keys.
        defaults = (("nodes_per_simulation", 1), ("gpus_per_simulation", 0))
        return dict(item for item in super().as_table().items() if item not in defaults)

    def portable_table(self) -> dict[str, Any]:
        """Return the keys that still apply on another kind of cluster, or on this host."""
        table = {key: value for key, value in self.as_table().items() if key in _PORTABLE_KEYS}
        if re.search(_BATCH_LAUNCHERS, self.launcher or ""):
            del table["launcher"]
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = {}
        for keys, kinds in ((_SCHEDULER_KEYS, ("scheduler",)), (_BATCH_KEYS, BATCH_KINDS)):
            owners = " or ".join(f'"{kind}"' for kind in kinds)
            for key in keys if self.kind not in kinds else ():
                if getattr(self, key) is not None:
                    faults[key] = f'belongs to kind = {owners}, but kind is "{self.kind}"; set the kind'
        nodes = self.nodes_per_simulation
        for key in ("cores_per_simulation", "gpus_per_simulation"):
            if (count := getattr(self, key)) % nodes:
                faults[key] = (
                    f"{count} can't be divided evenly among {nodes} nodes; it counts those of all the "
                    f"simulation's nodes, so give a multiple of {nodes}"
                )
        if self.kind in BATCH_KINDS:
            if self.launcher == "srun" and self.kind != "slurm":
                faults["launcher"] = f'srun is Slurm\'s, but kind is "{self.kind}"; use "mpirun"'
            if nodes > 1 and self.job_cores % self.cores_per_simulation:
                faults["cores"] = (
                    f"a job of {self.cores} doesn't hold whole simulations of {self.cores_per_simulation}; "
                    "it counts the cores of all the job's nodes, so give a multiple, or remove it"
                )
            elif self.job_cores < self.cores_per_simulation:
                faults["cores"] = (
                    f"a job of {self.cores} has no room for a simulation of {self.cores_per_simulation}; "
                    "raise it, or lower cores_per_simulation"
                )
        if faults:
            raise InvalidValuesError([((key,), text) for key, text in faults.items()])
        return self
