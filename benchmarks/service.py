"""How evenly the service shares its slots, and what polling a large run costs.

python -m benchmarks.service
"""

import random
import tempfile
import time
from pathlib import Path

import psutil

import mpp_dist
from mpp_dist.journal.lock import locked
from tests.run.fabricate import fabricate
from tests.service.serving import Gated, Served

SLOTS = 6
PAUSES = (0.5, 2.0)
WINDOW = 30.0
EVALUATIONS = 25_000
POLLS = 100


def sharing(service, home):
    """Two runs whose simulations differ in length should still get the same slot time."""
    runs = [service.submit(Gated(home / str(pause), budget=10**5, pause=pause)) for pause in PAUSES]
    for run in runs:
        service.wait(run, slots=SLOTS // 2)
    start = time.time() + max(PAUSES)
    time.sleep(WINDOW + 2.5 * max(PAUSES))
    for run in runs:
        service.api.post(f"/api/runs/{run}/stop").raise_for_status()
    for run, pause in zip(runs, PAUSES, strict=True):
        evaluations = mpp_dist.load(service.runs / run).evaluations
        busy = sum(max(0, min(e.finished, start + WINDOW) - max(e.started, start)) for e in evaluations)
        print(f"{pause} s simulations: {busy / WINDOW:.2f} of {SLOTS} slots busy")


def polling(service, home):
    """The service's CPU time for each request, beside one plain read of the same run."""
    problem = mpp_dist.Problem(
        variables={"x": {"min": 0, "max": 1}}, objectives={"f": "minimize", "g": "minimize"}
    )
    draws = random.Random(1)
    designs = [draws.random() for _ in range(EVALUATIONS)]
    rows = [({"x": x}, {"f": x, "g": 1 - x + draws.random()}) for x in designs]
    lines = (fabricate(home / "whole", problem, rows) / "journal.jsonl").read_bytes().splitlines(True)
    began = time.process_time()
    mpp_dist.load(home / "whole").summary()
    print(f"one plain read of {EVALUATIONS:,} evaluations: {1000 * (time.process_time() - began):.0f} ms")

    (directory := service.runs / "large").mkdir()
    process = psutil.Process(service.process.pid)
    with locked(directory), (directory / "journal.jsonl").open("wb", buffering=0) as journal:
        journal.write(b"".join(lines[: -POLLS - 1]))
        coming = iter(lines[-POLLS - 1 :])
        tag = {"If-None-Match": service.api.get("/runs/large/data").headers["etag"]}

        def measure(label, route, *, grows=False):
            service.api.get(route)
            before = sum(process.cpu_times()[:2])
            for _ in range(POLLS):
                if grows:
                    journal.write(next(coming))
                    time.sleep(0.2)
                assert service.api.get(route, headers=tag).status_code in (200, 304)
            print(f"{label}: {1000 * (sum(process.cpu_times()[:2]) - before) / POLLS:.1f} ms")

        measure("status, unchanged", "/api/runs/large")
        measure("live page, unchanged", "/runs/large/data")
        measure(
            "the last 100 evaluations", f"/api/runs/large/evaluations?offset={EVALUATIONS - 150}&limit=100"
        )
        measure("status, changed before each poll", "/api/runs/large", grows=True)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        Served(Path(folder), "--slots", SLOTS, fresh=True) as served,
    ):
        sharing(served, Path(folder))
        polling(served, Path(folder))
