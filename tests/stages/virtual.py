"""The real coordinator on a virtual clock, with scripted workers and a search that draws at random."""

import heapq
import json
import random
from dataclasses import replace
from pathlib import Path

from mpp_dist.cluster.events import Inventory, TaskFinished, WorkerJoined
from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal.history import History
from mpp_dist.journal.records import begin_record
from mpp_dist.run.coordinator import Coordinator
from mpp_dist.run.proposals.messages import Proposed
from mpp_dist.search import Step
from mpp_dist.study import Study

POINTS = {name: {"load": load} for load, name in enumerate("abcd", 1)}
EPOCH = 1.8e9


def staged_study(*, mesh=None, solve=None, **table):
    """Return a study of a one-core mesher that gives `mass`, and four points of four cores each."""
    defaults = {
        "budget": 20,
        "variables": {"n": {"min": 1, "max": 4, "type": "integer"}, "x": {"min": 0, "max": 1}},
        "objectives": {"mass": "minimize", "worst": "minimize"},
        "constraints": {"mass": {"max": 2}, "stress": {"max": 10}},
        "formulas": {"worst": "max(stress)"},
        "stages": {
            "mesh": {"command": "mesh", "outputs": {"mass": {}}} | (mesh or {}),
            "solve": {"command": "solve", "outputs": {"stress": {}}, "needs": ["mesh"]}
            | {"for_each": POINTS, "cores": 4}
            | (solve or {}),
        },
    }
    return Study(folder=Path(), **defaults | table)


def simulate(task):
    """Return a task's seconds and its outcome."""
    given = task.design
    if task.stage == "solve":
        return 3, Outcome("ok", {"stress": given["load"] * given["x"] / given["mass"]})
    return 1, Outcome("ok", {"mass": float(given["n"])} | ({} if task.stage else {"worst": given["x"]}))


class VirtualRun:
    """`started` has each task with its start and its worker, and `ended` the ids of those cut short."""

    def __init__(self, study, workers=(8,), simulate=simulate, seed=1):
        self.workers = {f"worker-{number}": slots for number, slots in enumerate(workers)}
        self.simulate, self.random = simulate, random.Random(seed)
        self.now, self.records, self.started, self.ended = 0.0, [], [], []
        self.running, self._queue, self._stored = {}, [], {}
        self.has_cluster = False
        self.begin(study)

    def begin(self, study, fingerprints=None):
        """Start a coordinator from the journal, as a resume does. The workers' tasks go on meanwhile."""
        record = begin_record(study, run="run", time=EPOCH + self.now)
        self.records.append(
            record | {"stages": dict.fromkeys(study.pipeline, "first") | (fingerprints or {})}
        )
        self.history = History(json.loads(json.dumps(self.records)))
        self.coordinator = Coordinator(self.history, self._record, remote=False)
        for address, slots in self.workers.items():
            running = {t.id: (t.signature, "key") for t, at in self.running.values() if at == address}
            inventory = Inventory("disk", running=running, finished=dict(self._stored))
            fits = {name: slots // needs.width for name, needs in self.coordinator.allocator.stages.items()}
            self.coordinator.handle(WorkerJoined(address, slots, inventory, fits=fits), self.now)

    def run(self, crash_chance=0.0):
        while self.follow():
            self.now, _, task, outcome = heapq.heappop(self._queue)
            del self.running[task.id]
            self._stored[task.id] = task.signature, outcome
            if self.random.random() < crash_chance:
                self.begin(self.history.study)
            else:
                self.coordinator.handle(TaskFinished(task.id, outcome), self.now)
        return self

    def used(self, address):
        widths = self.coordinator.allocator.stages
        return sum(widths[task.stage].width for task, at in self.running.values() if at == address)

    def _record(self, record):
        self.records.append(record)
        self.history.apply(record)

    def follow(self):
        """Follow the coordinator until it waits for a result. Return whether any task is running."""
        history = self.history
        while True:
            instructions = self.coordinator.decide(self.now, time=EPOCH + self.now)
            self.has_cluster |= instructions.start_cluster
            for task_id in instructions.forget:
                self._stored.pop(task_id, None)
            for task_id, _, _ in instructions.end:
                self.ended.append(task_id)
                self.running.pop(task_id, None)
                self._queue = sorted(each for each in self._queue if each[2].id != task_id)
            for task, address, attached in instructions.submit:
                if not attached:
                    self._start(task, address)
            if len(history.trials) >= instructions.want or history.budget.room <= 0:
                return bool(self._queue)
            design = {"n": self.random.randint(1, 4), "x": self.random.random()}
            step = Step(Trial(len(history.trials) + 1, design), None)
            self.coordinator.handle(Proposed(step, history.result_count, len(history.inputs)), self.now)

    def _start(self, task, address):
        assert task.id not in self.running
        seconds, outcome = self.simulate(task)
        began = EPOCH + self.now
        outcome = replace(outcome, started=began, finished=began + seconds, directory=str(task.id))
        self.running[task.id] = task, address
        self.started.append((task, self.now, address))
        heapq.heappush(self._queue, (self.now + seconds, len(self.started), task, outcome))
        assert self.used(address) <= self.workers[address]
