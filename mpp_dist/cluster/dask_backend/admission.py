"""Checking a new worker, and giving it the simulation, before it gets any task."""

import asyncio
import json
import pickle
import re
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from mpp_dist.cluster import agent
from mpp_dist.cluster.events import Inventory, WorkerJoined
from mpp_dist.cluster.resources.allocation import SlotShape
from mpp_dist.errors import MppError
from mpp_dist.evaluation import Outcome
from mpp_dist.simulation.packaging.package import Bundle
from mpp_dist.study import Study
from mpp_dist.study.stages import slot_cores
from mpp_dist.version import __version__

_BYTES_IN_FLIGHT = 512 << 20


@dataclass(frozen=True)
class ExecutionSettings:
    """What one execution of a run asks of its workers."""

    run: str
    bundle: Bundle
    scratch: dict[str, str | None]
    """The keyword arguments of `choose_scratch`."""
    disk: str
    """The token that identifies the run directory's disk."""
    patience: float
    """Seconds of silence after which a scheduler or a worker counts as lost."""
    study: Study
    explain: bool = False
    """Whether each outcome comes with how its outputs were found, for `mpp check`."""
    coordinator: str = field(default_factory=lambda: secrets.token_hex(4))

    @cached_property
    def shape(self) -> SlotShape:
        """The size of a slot. With stages, a task takes one or more, and the worker looks after the GPUs."""
        stages, cluster = self.study.pipeline, self.study.cluster
        return SlotShape(slot_cores(stages, cluster)) if self.study.stages else SlotShape(*cluster.shape)

    @cached_property
    def pickled_package(self) -> bytes:
        return pickle.dumps(self.bundle)

    @cached_property
    def sending(self) -> asyncio.Semaphore:
        """Limits concurrent uploads: each is a copy in memory, and hundreds of workers may join at once."""
        return asyncio.Semaphore(max(1, _BYTES_IN_FLIGHT // len(self.pickled_package)))


class WorkerRejectedError(MppError):
    """A worker can't run this study. With `study_fault`, the cause lies in the study's files or command."""

    def __init__(self, reason: str, *, study_fault: bool = False) -> None:
        super().__init__(reason)
        self.study_fault = study_fault


class Admitted(NamedTuple):
    joined: WorkerJoined
    cores: int
    gpus: frozenset[str]
    """Names for its GPUs, which are equal only if two workers have the same one."""
    lifetime: float | None
    """The seconds after its start at which Dask will end it."""


async def admit(run_on: Callable[..., Awaitable[Any]], address: str, settings: ExecutionSettings) -> Admitted:
    """Admit a worker, or raise WorkerRejectedError. Other errors are the network's, and can be retried."""
    try:
        greeting = await run_on(agent.greet, address, settings.run)
    except Exception as error:
        # The scheduler may pass a worker's error on as text, without its type.
        if not re.search("(Import|ModuleNotFound|Attribute|Type)Error", repr(error)):
            raise
        raise WorkerRejectedError(f"install mpp-dist {__version__} there ({error})") from error
    if greeting["version"] != __version__:
        raise WorkerRejectedError(f"it has mpp-dist {greeting['version']}; install {__version__}, as here")
    stages = settings.study.pipeline
    # Which stages fit on a worker follows from their shapes, so other shapes need other simulators.
    digest = f"{settings.bundle.digest} {[stage.shape for stage in stages.values()]}"
    request = {
        "coordinator": settings.coordinator,
        "ticket": greeting["ticket"],
        "digest": digest,
        "shapes": {name: stage.shape for name, stage in stages.items()},
        "shared_disk": settings.disk if any(stage.needs for stage in stages.values()) else None,
        "launcher": settings.study.cluster.launcher,
        "pin": [name for name, package in settings.bundle.packages.items() if package.job.command],
        "explain": settings.explain,
        "patience": settings.patience,
        "scratch": settings.scratch,
    }
    package = None if greeting["digest"] == digest else settings.pickled_package
    async with settings.sending:
        answer = json.loads(
            await run_on(agent.admit, address, settings.run, json.dumps(request).encode(), package)
        )
    if "overtaken" in answer:
        raise ConnectionError("another coordinator of this run greeted it later")
    if "unfit" in answer:
        raise WorkerRejectedError(answer["unfit"], study_fault=answer["study_fault"])
    inventory = read_inventory(answer)
    fits = dict.fromkeys(stages, 0) | answer["fits"]
    cores = min(answer["cores"], sum(fits[name] * stage.shape[0] for name, stage in stages.items()))
    slots = cores // settings.shape.cores
    joined = WorkerJoined(address, slots, inventory, answer["time_left"], answer["wall_time"], fits)
    return Admitted(joined, answer["cores"], frozenset(answer["gpus"]), answer["lifetime"])


def read_inventory(inventory: dict[str, Any]) -> Inventory:
    return Inventory(
        disk=inventory["disk"],
        running={task_id: (signature, key) for task_id, signature, key in inventory["running"]},
        finished={
            i: (signature, Outcome.from_table(outcome)) for i, signature, outcome in inventory["finished"]
        },
        removable=frozenset(inventory["removable"]),
    )
