"""A study with stages on real workers: in the service, and under `mpp stop --trial`."""

import contextlib
import re

import psutil
import pytest

from tests.cluster.rig import Rig
from tests.service.serving import Served, tar_of
from tests.stages.beam import STUDY, Beam
from tests.support import mpp, wait_for

pytestmark = pytest.mark.slow
HANGING = ("cat mesh &&", 'echo $$ >> "$MPP_STUDY_DIR/pids"; echo iterating; sleep 600;')


def await_hanging(folder, count):
    def pids():
        found = (folder / "pids").read_text().split() if (folder / "pids").exists() else []
        return len(found) >= count and list(map(int, found))

    return wait_for(pids, f"{count} solvers to start")


def test_the_service_checks_every_stage_shows_tasks_and_leaves_a_run_that_a_rule_ended(tmp_path):
    def submit(text, **files):
        return service.api.post("/api/runs", content=tar_of({"study.toml": text.encode(), **files}))

    with Served(tmp_path, "--slots", 2) as service:
        last = STUDY + "[stages.plot]\nneeds = ['solve']\nfunction = 'plot.py:draw'\n"
        refusal = submit(last, **{"plot.py": b"1 / 0\ndef draw(design): ..."})
        assert refusal.status_code == 422 and refusal.json()["detail"].startswith("stages.plot: ")

        run = submit(STUDY + "[stop]\ncore_hours = 1e-9\n").json()["id"]
        assert service.wait(run, state="finished")["reason"].startswith("stop.core_hours")
        answer = service.api.post(f"/api/runs/{run}/resume", params={"budget": 7})
        assert answer.status_code == 200 and service.wait(run, state="finished")["evaluations"] < 6
        service.api.put(f"/api/runs/{run}/study", content=STUDY).raise_for_status()
        service.api.post(f"/api/runs/{run}/resume").raise_for_status()
        status = service.wait(run, state="finished", evaluations=6)
        assert (status["spent"], status["screened"]) == (3.51, 2) and status["core_hours"] > 0
        assert service.log.read_text().count(f"{run}: started") == 3
        row = service.api.get(f"/api/runs/{run}/front", params={"timing": True}).json()[0]
        assert {"stress_up", "core_hours"} <= row.keys() and "stress" not in row

        run = submit(STUDY.replace(*HANGING).replace("budget = 6", "budget = 7")).json()["id"]
        await_hanging(service.runs / run / "study", 1)
        wait_for(lambda: any(e["stage"] == "solve" for e in service.status(run)["running"]), "a report")
        service.api.post(f"/api/runs/{run}/stop").raise_for_status()


def test_stopping_a_trial_ends_all_its_tasks_with_a_coordinator_or_without(tmp_path):
    with contextlib.closing(Rig(tmp_path)) as rig:
        beam = Beam(rig.study)
        beam.edit(*HANGING)
        beam.edit("max = 25", "max = 35")
        beam.edit("slots = 1", "slots = 2")
        rig.scheduler()
        rig.worker("a", 2)
        coordinator = rig.run("--credentials", rig.credentials)

        def solving():
            running = [each for each in beam.load().running if each["last_line"] == "iterating"]
            return len(running) == 2 and running[0]["id"]

        first = await_hanging(beam.folder, 2)
        trial = wait_for(solving, "both points to be reported")
        status, shown = mpp("status", beam.run).stdout, mpp("show", beam.run, trial).stdout
        assert re.search(rf"running +stage +point .*\n +{trial} +solve +(up|down) .* iterating\n", status)
        assert re.search(r"solve +down +running", shown) and "stage solve, point up:\niterating" in shown
        mpp("stop", beam.run, "--trial", trial)
        wait_for(lambda: not any(map(psutil.pid_exists, first)), "both points to end", 30)

        second = await_hanging(beam.folder, 4)[2:]
        trial = wait_for(solving, "the next design to be reported")
        coordinator.kill()
        assert f"trial {trial} is stopped" in mpp("stop", beam.run, "--trial", trial).stderr
        wait_for(lambda: not any(map(psutil.pid_exists, second)), "both points to end", 30)
