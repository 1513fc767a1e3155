"""The variables and files that tell a simulation which hosts, cores and GPUs are its own."""

import contextlib
import hashlib
import os
import re
import shlex
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from mpp_dist.cluster.resources.allocation import Allocation, Resources, SlotShape
from mpp_dist.cluster.scratch import private_folder
from mpp_dist.errors import RunError
from mpp_dist.simulation.slot.store import STORE_FOLDER
from mpp_dist.system.atomic import replace_file

_CUDA, _ROCR, _HIP = "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"
_SCRIPT = Path(__file__).with_name("mpirun.sh")
_UNBOUND = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
"""By default every Open MPI launcher binds its ranks to the same first cores, and the others stay idle."""


class VisibleGpus:
    """The GPUs that the environment names. If it names none, they are those under `root`, if that is given.

    In a batch job there is no `root`, because the node's other devices belong to other jobs.
    """

    def __init__(self, environment: Mapping[str, str], root: Path | None = Path("/")) -> None:
        self._lists = {name: _ids(environment[name]) for name in (_CUDA, _HIP, _ROCR) if name in environment}
        installed = range(_count_devices(root) if root and not self._lists else 0)
        self.ids: list[str] = next(iter(self._lists.values()), [str(index) for index in installed])
        self._has_rocm = _HIP in self._lists or Path(root or "/", "dev/kfd").exists()

    def variables(self, positions: Sequence[int]) -> dict[str, str]:
        """Return the variables that show a program only the GPUs at these positions of `ids`."""

        def share(name: str) -> str:
            ids = self._lists.get(name, self.ids)
            return ",".join((ids if len(ids) == len(self.ids) else self.ids)[at] for at in positions)

        if _HIP in self._lists or len(self._lists.get(_ROCR, self.ids)) != len(self.ids):
            # These count within the GPUs that ROCR_VISIBLE_DEVICES leaves, so that must stay as it is.
            return {_CUDA: share(_CUDA), _HIP: share(_HIP)}
        # Without a variable of its own, HIP would apply CUDA's on top of ROCR's, and find no GPU.
        renumbered = {_HIP: ",".join(map(str, range(len(positions))))} if self._has_rocm else {}
        return {_CUDA: share(_CUDA), _ROCR: share(_ROCR)} | renumbered


def _ids(text: str) -> list[str]:
    """Return the distinct ids. As for CUDA, the list ends at one that is no device, such as -1."""
    ids = []
    for word in map(str.strip, text.split(",")):
        if not re.fullmatch(r"\d+|(GPU|MIG)-\S+", word):
            break
        ids.append(word)
    return list(dict.fromkeys(ids))


def _count_devices(root: Path) -> int:
    if count := sum(path.name[len("nvidia") :].isdecimal() for path in root.glob("dev/nvidia*")):
        return count
    # AMD's driver lists processors too, and they have no SIMD units.
    for path in root.glob("sys/class/kfd/kfd/topology/nodes/*/properties"):
        with contextlib.suppress(OSError):
            count += bool(re.search(r"^simd_count [1-9]", path.read_text(), re.MULTILINE))
    return count


@dataclass(frozen=True)
class Hardware:
    """What a worker was given. `hosts` has the cores of each host, and starts with the worker's own."""

    hosts: Mapping[str, int]
    gpus: VisibleGpus
    cpus: list[int] = field(default_factory=list)
    """The system's numbers of the worker's cores, if they are known to be the worker's alone."""
    batch_system: str | None = None

    @classmethod
    def of_this_host(cls, cores: int) -> Self:
        return cls({socket.gethostname(): cores}, VisibleGpus(os.environ), own_cpus(cores))

    def resources(self) -> Resources:
        return Resources(self.hosts, len(self.gpus.ids))


class SlotEnvironments:
    """Makes the environments of one run's slots on one worker, with their files under `scratch`.

    With `pin`, the ranks of a slot on one host are confined to its cores. Each slot then has an environment
    of its own. That is not for functions, whose process is kept only while the environment stays the same.
    With `others_have_gpus`, a slot without GPUs is shown none, as it would take them from another stage.
    """

    def __init__(
        self,
        hardware: Hardware,
        shape: SlotShape,
        launcher: str | None,
        scratch: Path,
        *,
        pin: bool,
        others_have_gpus: bool = False,
    ) -> None:
        self.shape = shape
        self._divides_gpus = bool(shape.gpus) or others_have_gpus
        self._hardware, self._pin = hardware, pin
        self._in_slurm = hardware.batch_system == "slurm"
        self._launcher = _launcher_variables(launcher or "", in_slurm=self._in_slurm)
        self._script = _SCRIPT.read_bytes()
        self._folder = scratch / STORE_FOLDER / "launch"
        # A command writes $MPP_MPIRUN with no quotes, so its path can have no space or pattern in it.
        if not re.fullmatch(r"[\w./+-]+", str(self._folder)) or not os.access(self._mpirun(), os.X_OK):
            self._folder = private_folder() / "launch"

    def of(self, allocation: Allocation) -> dict[str, str]:
        """Return the variables of a slot, and make the files that they name."""
        hardware, hosts = self._hardware, ",".join(allocation.hosts)
        hostfile = self._file("hosts", "".join(f"{host}\n" for host in allocation.ranks).encode(), 0o666)
        marks = {"cores": str(self.shape.cores), "hosts": hosts, "hostfile": shlex.quote(hostfile)}
        variables = {name: value for name, value in _UNBOUND.items() if name not in os.environ} | {
            "MPP_MPIRUN": self._mpirun(),
            "MPP_HOSTS": hosts,
            "MPP_HOSTFILE": hostfile,
        }
        for name, text in self._launcher.items():
            variables[name] = re.sub(r"\{\{\s*(\w+)\s*\}\}", lambda mark: marks[mark[1]], text)
        if self._pin and hardware.cpus and allocation.hosts == (next(iter(hardware.hosts)),):
            (positions,) = allocation.cores.values()
            variables["MPP_CPUS"] = ",".join(str(hardware.cpus[position]) for position in positions)
        if self._divides_gpus:
            variables |= hardware.gpus.variables(allocation.gpus)
        return variables | (self._slurm_variables() if self._in_slurm else {})

    def first(self) -> dict[str, str]:
        """Return the variables of the slot that an idle worker would use. Raise RunError if none fits."""
        resources = self._hardware.resources()
        if (allocation := resources.take(self.shape)) is None:
            raise RunError(str(resources.shortfall(self.shape)))
        return self.of(allocation)

    def _slurm_variables(self) -> dict[str, str]:
        # Without this, each step waits in silence until the steps of the other slots have ended.
        variables = {"SLURM_OVERLAP": "1"}
        if os.environ.get("SLURM_TASKS_PER_NODE") == "1":
            # A job on one node has one task, so a plain `mpirun` would refuse to start a second rank.
            variables["SLURM_TASKS_PER_NODE"] = str(self.shape.cores)
        return variables

    def _mpirun(self) -> str:
        return self._file("mpirun", self._script, 0o777)

    def _file(self, kind: str, data: bytes, mode: int) -> str:
        """Return the path of a file with this content. It is named by that, so workers can share it."""
        path = self._folder / f"{kind}-{hashlib.sha256(data).hexdigest()[:12]}"
        if not path.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            replace_file(path, data, durable=False, mode=mode)
        return str(path)


def _launcher_variables(launcher: str, *, in_slurm: bool) -> dict[str, str]:
    """Tell the script what to run. To a known launcher that has no number of ranks, it adds its own flags."""
    known = re.match(r"(?:\S*/)?(?:(srun)|mpirun|mpiexec)(?:\.\w+)?(?!\S)", launcher)
    if not known or re.search(r"\{\{|(?<!\S)(-np?\b|-n\d|--np?\b|--ntasks)", launcher):
        return {"MPP_LAUNCHER": launcher}
    if known[1] and not in_slurm:
        return {"MPP_LAUNCHER": "mpirun", "MPP_LAUNCHER_WORDS": ""}
    return {"MPP_LAUNCHER": known[1] or "mpirun", "MPP_LAUNCHER_WORDS": launcher}


def own_cpus(cores: int) -> list[int]:
    """Return the CPUs that this process may use, if there are exactly `cores` of them, and otherwise none.

    If there are more, they are shared with other programs, and there is no telling which are free. The
    threads of one core are listed side by side, so that they go to the same slot.
    """
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return sorted(allowed, key=_place_in_machine) if len(allowed) == cores else []


def _place_in_machine(cpu: int) -> tuple[int, ...]:
    with contextlib.suppress(OSError, ValueError):
        folder = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology")
        return *(int((folder / name).read_text()) for name in ("physical_package_id", "core_id")), cpu
    return 0, 0, cpu


def lone_slot(shape: SlotShape, launcher: str | None, scratch: Path) -> dict[str, str]:
    """Return the variables for one simulation on this host, outside any run."""
    try:
        return SlotEnvironments(
            Hardware.of_this_host(shape.cores), shape, launcher, scratch, pin=False
        ).first()
    except RunError as error:
        raise RunError(f"this host can't run the study: {error}") from None
