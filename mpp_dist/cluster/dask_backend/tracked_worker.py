"""What a connection knows of one worker, and asking it about the simulations that it runs."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, fields
from typing import Any

from mpp_dist.cluster import agent, events
from mpp_dist.cluster.dask_backend import admission
from mpp_dist.cluster.dask_backend.tasks import WorkerTasks
from mpp_dist.system.logs import Logger

_ATTACHING_SECONDS = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 2.0, 10.0
"""Seconds between reports. The pause grows over ten minutes, since a user's own workers log every call."""
_REPORT_AFTER_START = 0.5
_REPORTS_PER_SECOND = 8
"""On a large cluster, workers are asked about their simulations less often, to stay below this."""
_REPORTED = {each.name for each in fields(events.RunningTrial)} - {"worker", "hosts"}

_log = Logger(__name__)


@dataclass
class TrackedWorker:
    address: str
    name: str
    trials: WorkerTasks
    heartbeat: float
    heartbeat_at: float
    """When its heartbeat last changed."""
    disk: str | None = None
    """The token of its disk, which is set only while the worker is admitted."""
    admitted: admission.Admitted | None = None
    """What it said when it was last admitted."""
    admitted_at: float = 0.0
    status: str = "running"
    """Dask starts tasks only on a worker whose status is "running"."""
    unfit: admission.WorkerRejectedError | None = None
    retired: bool = False
    losses: int = 0
    """How often in a row Dask has lost a task on it."""
    unreached_since: float | None = None
    tasks: set[asyncio.Task[None]] = field(default_factory=set)
    placed: dict[int, asyncio.Task[None]] = field(default_factory=dict)
    """The task that waits for each of its trials."""
    _asking: bool = False
    _asked_about: set[int] = field(default_factory=set)
    _asked_at: float = 0.0
    _changed_at: float = 0.0

    def is_idle(self, now: float) -> bool:
        """Return whether it has no trial, given time to attach to those that it had when it was admitted."""
        came_busy = self.admitted is not None and bool(self.admitted.joined.inventory.running)
        return not self.placed and not (came_busy and now - self.admitted_at < _ATTACHING_SECONDS)

    def report_is_due(self, now: float, cluster_size: int) -> bool:
        if self.disk is None or not self.placed or self._asking:
            return False
        pause = min(max(_SHORTEST_PAUSE, (now - self._changed_at) / 60), _LONGEST_PAUSE)
        pause = pause if self.placed.keys() <= self._asked_about else _REPORT_AFTER_START
        return now - self._asked_at >= max(pause, cluster_size / _REPORTS_PER_SECOND)

    async def report(
        self,
        run_on: Callable[..., Awaitable[Any]],
        run: str,
        now: float,
        emit: Callable[[events.ClusterEvent], None],
    ) -> None:
        """Pass on the states of its simulations, and take back the trials that Dask won't start."""
        paused, asked = self.status == "paused", dict(self.placed)
        if asked.keys() != self._asked_about:
            self._changed_at = now
        self._asking, self._asked_about, self._asked_at = True, set(asked), now
        try:
            answer = json.loads(await run_on(agent.report, self.address, run, paused))
        except Exception as error:
            _log.debug("asking %s about its simulations failed: %r", self.name, error)
            return
        finally:
            self._asking = False
        if answer is None:
            return
        trials = {
            trial_id: events.RunningTrial(
                self.name, tuple(state["hosts"]), **{n: state[n] for n in _REPORTED}
            )
            for trial_id, state in answer["running"]
            if trial_id in self.placed
        }
        emit(events.TrialsRunning(self.address, trials))
        for trial_id in asked.keys() - answer["held"] if paused and self.status == "paused" else ():
            if asked[trial_id].cancel():
                emit(events.TrialDropped(trial_id, self.address, started=False))
