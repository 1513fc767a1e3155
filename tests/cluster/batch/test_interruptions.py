"""What a job's worker concludes when an attempt ends, from scripted answers of the batch system."""

import pytest

from mpp_dist.cluster.providers.batch import interruptions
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
        can_tell_ending = False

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
