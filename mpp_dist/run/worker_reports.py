"""What the workers last said of their simulations."""

from collections.abc import Container

from mpp_dist.cluster.events import RunningTrial, TrialsRunning
from mpp_dist.results.running import RunningSimulation


class WorkerReports:
    def __init__(self) -> None:
        self._by_worker: dict[str, dict[int, RunningTrial]] = {}

    def report(self, event: TrialsRunning) -> None:
        self._by_worker[event.address] = dict(event.trials)

    def forget(self, address: str, trial_id: int | None = None) -> None:
        """Forget one trial of a worker, or all of them."""
        if trial_id is None:
            self._by_worker.pop(address, None)
        else:
            self._by_worker.get(address, {}).pop(trial_id, None)

    def find(self, trial_id: int) -> RunningTrial | None:
        return next((trials[trial_id] for trials in self._by_worker.values() if trial_id in trials), None)

    def listing(self, pending: Container[int]) -> list[RunningSimulation]:
        """Return the trials that are still `pending`, by id."""
        trials = {trial_id: each for some in self._by_worker.values() for trial_id, each in some.items()}
        return [
            RunningSimulation(
                id=trial_id,
                hosts=list(dict.fromkeys(each.hosts)),
                age=round(each.elapsed, 1),
                attempt=each.attempt,
                last_line=each.last_line,
            )
            for trial_id, each in sorted(trials.items())
            if trial_id in pending
        ]
