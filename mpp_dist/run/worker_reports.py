"""What the workers last reported of their simulations."""

from collections.abc import Callable, Iterator, Mapping

from mpp_dist.cluster.events import RunningTask, TasksRunning
from mpp_dist.evaluation import Task, TaskId
from mpp_dist.results.running import RunningSimulation

_Unfinished = Callable[[TaskId], Task | None]
"""Returns the task with an id, unless it has finished."""


class WorkerReports:
    """`cores` has those of one task of each stage."""

    def __init__(self, cores: Mapping[str, int]) -> None:
        self._cores = cores
        self._by_worker: dict[str, dict[TaskId, RunningTask]] = {}

    def report(self, event: TasksRunning) -> None:
        self._by_worker[event.address] = dict(event.tasks)

    def forget(self, address: str, task_id: TaskId | None = None) -> None:
        """Forget one task of a worker, or all of them."""
        if task_id is None:
            self._by_worker.pop(address, None)
        else:
            self._by_worker.get(address, {}).pop(task_id, None)

    def find(self, task_id: TaskId) -> RunningTask | None:
        return next((tasks[task_id] for tasks in self._by_worker.values() if task_id in tasks), None)

    def core_seconds(self, unfinished: _Unfinished) -> float:
        """Return what the running tasks have used so far."""
        return sum(state.elapsed * self._cores[task.stage] for task, state in self._running(unfinished))

    def listing(self, unfinished: _Unfinished) -> list[RunningSimulation]:
        """Return the running tasks, by trial."""
        listed = []
        for task, state in sorted(self._running(unfinished), key=lambda each: (each[0].trial_id, each[0].id)):
            row = RunningSimulation(
                id=task.trial_id,
                hosts=list(dict.fromkeys(state.hosts)),
                age=round(state.elapsed, 1),
                attempt=state.attempt,
                last_line=state.last_line,
            )
            if task.stage:
                row["stage"], row["point"] = task.stage, task.point
            listed.append(row)
        return listed

    def _running(self, unfinished: _Unfinished) -> Iterator[tuple[Task, RunningTask]]:
        states = {task_id: state for some in self._by_worker.values() for task_id, state in some.items()}
        return ((task, state) for task_id, state in states.items() if (task := unfinished(task_id)))
