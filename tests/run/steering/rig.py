"""A run on a thread of the test, whose simulations end only when the test says so."""

import contextlib
import threading
from unittest import mock

import mpp_dist as mpp
from mpp_dist.cluster.events import Inventory, TaskFinished, WorkerJoined
from mpp_dist.journal.checkpoint import read_checkpoint
from mpp_dist.journal.recorder import Recorder
from mpp_dist.run.launch import Launch, launch
from mpp_dist.run.proposals.search_loop import restore_search
from mpp_dist.run.stopping import request_stop
from mpp_dist.study import Study
from tests.run.inline import PROBLEM, Notices, outcome_of
from tests.support import wait_for


class HeldRun:
    """Stands in for the pool. `started` has every trial that was sent to it, and `ended` those cut short."""

    def __init__(self, directory, slots, outcome):
        self.directory, self.slots, self.outcome = directory, slots, outcome
        self.started, self.held, self.ended = [], {}, []
        self.end = None
        self._holding, self._lock = True, threading.RLock()

    def __call__(self, provider, settings, emit):
        self.emit, self._disk = emit, settings.disk
        return self

    def start(self):
        self.emit(WorkerJoined("held", self.slots, Inventory(self._disk)))

    def submit(self, placements):
        with self._lock:
            for trial, _, _ in placements:
                self.started.append(trial)
                self.held[trial.id] = trial
            if not self._holding:
                self.finish(*self.held)

    def end_task(self, trial_id, address, reason):
        self.ended.append(self.held.pop(trial_id).id)

    def __getattr__(self, name):
        return lambda *_: None

    def finish(self, *ids):
        with self._lock:
            for trial_id in ids:
                self.emit(TaskFinished(trial_id, self.outcome(self.held.pop(trial_id).design)))

    def await_started(self, count):
        wait_for(lambda: len(self.started) >= count, f"{count} trials to start")

    def await_end(self):
        return wait_for(lambda: self.end, "the run to end").result

    def run_out(self):
        with self._lock:
            self._holding = False
            self.finish(*self.held)
        return self.await_end()


@contextlib.contextmanager
def held_run(directory, *, slots=2, outcome=outcome_of, valid=None, **table):
    """Yield a run once all its slots are busy."""
    study = Study(
        folder=directory.parent, **{"seed": 1, "search": {"method": "paper"}, **PROBLEM.as_table()} | table
    )
    run = HeldRun(directory, slots, outcome)

    def main():
        run.end = launch(Launch(study=study, directory=directory, function=dict, valid=valid), Notices())

    thread = threading.Thread(target=main)
    with mock.patch("mpp_dist.run.execution.Pool", run):
        thread.start()
        try:
            run.await_started(slots)
            yield run
        finally:
            request_stop(directory)
            thread.join()


def assert_replay_gives_the_checkpoint(directory):
    recorder = Recorder(directory)
    live = read_checkpoint(directory, recorder.journal.checksums)
    assert (live.inputs, live.results) == (len(recorder.history.inputs), recorder.history.spent)
    assert restore_search(recorder.history, None).snapshot() == live.state


def designs_of(directory):
    return [each.design for each in mpp.load(directory).evaluations]
