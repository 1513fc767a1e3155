"""What a job's worker concludes when an attempt ends, from scripted answers of the batch system."""

import pytest

from mpp_dist.cluster.providers.batch import interruptions
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.cluster.providers.batch.systems.base import CommandError
from mpp_dist.cluster.resources.allocation import Allocation

DOWN = CommandError("no answer")


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(interruptions, "_PROBE_PAUSE", 0)


def conclude(*, ok, hosts="a", answers=(), probes=(), in_steps=False):
    """Return the conclusion, after checking that exactly these answers and probes were used."""
    answers, probes = list(answers), list(probes)

    class System:
        can_tell_ending = probe_must_be_silent = False

        @staticmethod
        def why_ending(job_id):
            if isinstance(answer := answers.pop(0), CommandError):
                raise answer
            return answer

        @staticmethod
        def probe_commands(hosts):
            return [["true" if probes.pop(0) else "false"]]

    inquiry = interruptions.JobInquiry(System, "7", list(hosts), in_steps=in_steps)
    conclusion = inquiry(Allocation(dict.fromkeys(hosts, (0,))), ok, lambda: False)
    assert answers == probes == []
    return conclusion


def test_a_success_on_one_host_costs_the_batch_system_nothing():
    assert conclude(ok=True) is None


@pytest.mark.parametrize("ok", [True, False])
def test_a_preemption_interrupts_a_step_whatever_its_exit_code(ok):
    assert conclude(ok=ok, answers=["pre-empted"], in_steps=True) == "pre-empted"


@pytest.mark.parametrize("ok", [True, False])
def test_a_node_is_lost_only_if_it_answered_before_and_stays_silent(ok):
    wide = {"ok": ok, "hosts": "ab"}
    assert "lost a node among b" in conclude(**wide, answers=[None] * 6, probes=[True, False, False, False])
    assert conclude(**wide, answers=[None] * 3, probes=[True, False, True]) is None
    assert conclude(**wide, answers=[None] * 2, probes=[False]) is None
    assert "lost a node" in conclude(
        **wide, answers=[DOWN] + [None] * 6, probes=[False, True, False, False, False]
    )


def test_an_outage_of_the_controller_neither_discards_a_success_nor_fails_a_design():
    assert conclude(ok=True, hosts="ab", answers=[None, DOWN, DOWN, None], probes=[True, False, True]) is None
    assert "did not answer" in conclude(ok=False, hosts="ab", answers=[DOWN, None], probes=[True])
    assert conclude(ok=False, answers=[DOWN]) is None


@pytest.mark.parametrize(
    "complaint", ["error 17000 on spawn", "pbsdsh: spawn failed on node 1 err TM_ESYSTEM"]
)
def test_pbsdsh_exits_with_0_for_a_lost_node(tmp_path, monkeypatch, complaint):
    (tmp_path / "pbsdsh").write_text('#!/bin/sh\nprintf %s "$COMPLAINT" >&2\n')
    (tmp_path / "pbsdsh").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    inquiry = interruptions.JobInquiry(SYSTEMS["pbs"], "7", ["a", "b"], in_steps=False)
    slot = Allocation({"a": (0,), "b": (0,)})
    assert inquiry(slot, True, lambda: False) is None
    monkeypatch.setenv("COMPLAINT", complaint)
    assert inquiry(slot, True, lambda: False) == "job 7 has lost a node among b"
