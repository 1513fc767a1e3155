"""What a worker's agent can give to, learn from and do to a running simulation; `stall` and live `forbid`."""

import pytest

from mpp_dist.simulation.job import OutageError
from tests.simulation.support import STUBBORN, WRITE_F, trial
from tests.support import wait_for

GATE = "until test -e ../../go; do sleep 0.05; done"


def test_a_slots_variables_are_there_before_the_import_and_env_can_use_them(bench):
    source = """
        import os
        SEEN = os.environ.get("CUDA_VISIBLE_DEVICES")
        def simulate(design):
            env = os.environ
            return {"f": os.getpid(), "gpu": SEEN, "list": env["LIST"], "n": env["OMP_NUM_THREADS"]}
    """
    simulator = bench.model(source, env={"LIST": "on $MPP_HOSTS"})
    slots = [{"CUDA_VISIBLE_DEVICES": gpu, "MPP_HOSTS": "n1", "MPP_CORES": "3"} for gpu in "001"]
    first, again, other = (simulator.run(trial(id), env=env).outputs for id, env in enumerate(slots, 1))
    assert first == again == {"f": first["f"], "gpu": "0", "list": "on n1", "n": "3"}
    assert other["gpu"] == "1" and other["f"] != first["f"]


@pytest.mark.parametrize(("command", "seems_ok"), [(WRITE_F, True), ("exit 1", False), ("sleep 600", False)])
def test_the_agent_can_call_any_ending_an_interruption(bench, command, seems_ok):
    simulator = bench.simulator(command=command, retries=1, timeout=0.2 if "sleep" in command else None)
    asked = []
    with pytest.raises(InterruptedError, match="pre-empted"):
        simulator.run(trial(), interruption=lambda ok: asked.append(ok) or "pre-empted")
    assert asked == [seems_ok] and not bench.store.finished()
    outcome = simulator.run(trial(), interruption=lambda ok: None)
    assert (outcome.status == "ok", outcome.attempts) == (seems_ok, 2 if seems_ok else 3)


@pytest.mark.parametrize(("hosts", "stored"), [("n1", {1}), ("n1,n2", set())])
def test_without_an_answer_only_a_success_on_one_host_is_stored(bench, hosts, stored):
    simulator = bench.simulator(command=WRITE_F)
    running = bench.threads.submit(
        simulator.run, trial(), env={"MPP_HOSTS": hosts}, interruption=lambda ok: simulator.close()
    )
    running.exception()
    assert bench.store.finished() == stored


@pytest.mark.slow
@pytest.mark.parametrize("redirect", ["", "> log.solver"])
def test_a_running_trial_shows_its_last_line_and_can_be_ended_alone(bench, redirect):
    command = rf"printf 'Time = 1\n\033[1mTime = 2\033[0m\n\n' {redirect}; {GATE}; {WRITE_F}"
    simulator = bench.simulator(command=command, retries=2)
    ended, spared = (bench.threads.submit(simulator.run, trial(id)) for id in (1, 2))
    wait_for(
        lambda: [each["last_line"] for each in simulator.running().values()] == ["Time = 2"] * 2, "lines"
    )
    assert simulator.running()[1]["attempt"] == 1 and simulator.running()[1]["elapsed"] >= 1
    assert simulator.end(1, "no good") and not simulator.end(3, "no good")
    assert (ended.result().status, ended.result().reason, ended.result().attempts) == (
        "failed",
        "no good",
        None,
    )
    assert bench.store.outcome_of(trial(1)) == ended.result() and list(simulator.running()) == [2]
    (bench.store.scratch / "go").touch()
    assert spared.result().status == "ok" and not simulator.running()


@pytest.mark.slow
def test_a_forbidden_text_ends_the_simulation_at_once(bench):
    commands = {
        "echo 'x: FATAL y'": "was printed: x: FATAL y",
        "(seq 9000; sleep 1; printf FAT; sleep 1; echo AL z) > log.a": "is in log.*: FATAL z",
        "seq 9000 > log.a; sleep 1; echo FATAL anew > log.a": "is in log.*: FATAL anew",
    }
    forbid = ["FATAL", {"file": "log.*", "text": "FATAL"}]
    simulators = [bench.simulator(command=f"{line}; {STUBBORN}", forbid=forbid) for line in commands]
    running = [bench.threads.submit(each.run, trial(id)) for id, each in enumerate(simulators, 1)]
    assert [each.result().reason for each in running] == [
        f"forbidden text 'FATAL' {r}" for r in commands.values()
    ]
    assert not bench.running("sleep")


@pytest.mark.slow
def test_only_a_simulation_that_neither_prints_nor_writes_stalls(bench):
    signs = ["echo .", "mkdir -p a/b; echo . >> a/b/c", "echo $((i % 2)) > checkpoint", "touch alive", "true"]
    running = []
    for id, sign in enumerate(signs, 1):
        command = f"until test -e ../../go; do {sign}; i=$((i + 1)); sleep 0.2; done; {WRITE_F}"
        running.append(bench.threads.submit(bench.simulator(command=command, stall=3).run, trial(id)))
    for outcome in (each.result() for each in running[3:]):
        assert outcome.status == "timeout" and outcome.reason.startswith("stalled: nothing was printed")
    with pytest.raises(TimeoutError):
        running[0].result(1)
    (bench.store.scratch / "go").touch()
    assert [each.result().status for each in running[:3]] == ["ok"] * 3


def test_a_step_that_slurm_refuses_is_an_outage_and_not_the_designs_failure(bench):
    said = "srun: error: Unable to create step for job 20: Memory required by task is not available"
    command = f": $MPP_MPIRUN; echo '{said}' >&2; exit 1"
    with pytest.raises(OutageError, match="Memory required"):
        bench.simulator(command=command, top={"cluster": {"kind": "slurm"}}).run(trial())
    assert bench.simulator(command=command).run(trial()).status == "failed"
