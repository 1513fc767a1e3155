"""The program of a batch job: a worker that rejoins its run after a resume, and ends if the run is gone."""

import argparse
import asyncio
import contextlib
import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from mpp_dist.cluster import agent
from mpp_dist.cluster.dask_backend.credentials import security
from mpp_dist.cluster.dask_backend.nodes import REJOIN_PAUSE, RejoiningWorker, run_node
from mpp_dist.cluster.providers.batch.systems import SYSTEMS, job_number
from mpp_dist.formats.durations import parse_clock
from mpp_dist.terminal import say

WORKER_PREFIX = "job-"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=SYSTEMS, required=True)
    parser.add_argument("--cores", type=int, required=True)
    parser.add_argument("--patience", type=float, required=True)
    parser.add_argument("--contact", type=Path, required=True)
    parser.add_argument("--time-left", type=float)
    given = parser.parse_args()

    job_id = job_number(os.environ[SYSTEMS[given.kind].id_variable])
    # Slurm's own answer is preferred, since it includes a limit that the queue or an option set.
    time_left = _slurm_time_left(job_id) if given.kind == "slurm" else None
    if (time_left := given.time_left if time_left is None else time_left) is not None:
        agent.wall_time = agent.WallTime(time.monotonic() + time_left)
    worker = RejoiningWorker(f"{WORKER_PREFIX}{job_id}", threads=given.cores, host=None, say=say)
    return run_node(_serve(worker, given.contact, given.patience))


async def _serve(worker: RejoiningWorker, contact_file: Path, patience: float) -> None:
    """Work while the run needs this job. Simulations finish even with no coordinator, for the next one."""
    needed_at = time.monotonic()
    for turn in itertools.count():
        try:
            contact = json.loads(contact_file.read_bytes())
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not agent.is_simulating():
                say(f"{contact_file} is missing: the run has ended, or this node does not see its directory")
                return
            joined = False
        else:
            address = contact["addresses"][turn % len(contact["addresses"])]
            joined = await worker.serve(address, security(contact["credentials"]))
        if joined or agent.is_simulating():
            needed_at = time.monotonic()
        elif time.monotonic() - needed_at > patience:
            say(f"no scheduler for {patience:g} s. If the run goes on, set `interface` under [cluster].")
            return
        await asyncio.sleep(REJOIN_PAUSE)


def _slurm_time_left(job_id: str) -> float | None:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        command = ["squeue", "--noheader", "--format=%L", f"--jobs={job_id}"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True).stdout
        return parse_clock(answer.strip())
    return None


if __name__ == "__main__":
    sys.exit(main())
