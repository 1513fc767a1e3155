"""A worker's side of a run, with calls in orders that a network gives only now and then."""

import asyncio
import json
import pickle
import time
from types import SimpleNamespace

import pytest

from mpp_dist.cluster import agent, worker_run
from mpp_dist.evaluation import Task
from mpp_dist.simulation.packaging.packing import pack_study
from mpp_dist.study import load_study


class Calls:
    def __init__(self, rig):
        rig.write_study(4)
        self.run = rig.folder.name
        self.worker = SimpleNamespace(
            name=self.run, lifetime=None, state=SimpleNamespace(nthreads=1, tasks={})
        )
        self._package = pack_study(load_study(rig.study), ship=False)
        self._scratch = {"directory": "", "scratch": str(rig.folder), "folder": str(rig.study)}

    def greet(self):
        return agent.greet(self.run, self.worker)["ticket"]

    def admit(self, coordinator, ticket):
        order = {"coordinator": coordinator, "ticket": ticket, "digest": self._package.digest}
        order |= {"shapes": {"": [1, 1, 0]}, "shared_disk": None}
        order |= {"launcher": None, "pin": [], "explain": False}
        order |= {"patience": 600, "scratch": self._scratch}
        parts = json.dumps(order).encode(), pickle.dumps(self._package)
        return json.loads(asyncio.run(agent.admit(self.run, *parts, self.worker)))

    def simulate(self, coordinator, trial_id):
        message = json.dumps(
            [self.worker.name, "key", Task(trial_id, {"x": 0.5, "y": 0.5}).as_row()]
        ).encode()
        return asyncio.run(agent.simulate(self.run, coordinator, message))[0]


@pytest.fixture
def calls(rig):
    yield Calls(rig)
    agent.close_all()


def test_a_dead_coordinators_late_calls_do_not_displace_its_successor(calls, rig):
    earlier, later = calls.greet(), calls.greet()
    assert calls.admit("new", later)["fits"] == {"": 1}
    assert calls.admit("dead", earlier) == {"overtaken": True}
    assert [calls.simulate("dead", 1), calls.simulate("new", 2)] == ["superseded", "outcome"]
    assert rig.gate.starts == [2]


def test_a_worker_that_was_frozen_starts_nothing_until_it_is_admitted_again(calls, rig, monkeypatch):
    calls.admit("one", calls.greet())
    assert calls.simulate("one", 1) == "outcome"
    monkeypatch.setattr(agent, "ABANDONED_AFTER", 10**6)
    monkeypatch.setattr(
        worker_run, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + 400, sleep=time.sleep)
    )
    assert [calls.simulate("one", 2), calls.simulate("one", 2)] == ["unknown", "unknown"]
    assert rig.gate.starts == [1]
    calls.admit("one", calls.greet())
    assert calls.simulate("one", 2) == "outcome"
