"""The program of a batch job: a worker that rejoins its run after a resume, and ends if the run is gone."""

import argparse
import asyncio
import contextlib
import itertools
import json
import os
import signal
import socket
import sys
import time
from pathlib import Path

import psutil

from mpp_dist.cluster import agent
from mpp_dist.cluster.dask_backend.nodes import REJOIN_PAUSE, RejoiningWorker, run_node, security
from mpp_dist.cluster.providers.batch.interruptions import JobInquiry
from mpp_dist.cluster.providers.batch.systems import SYSTEMS
from mpp_dist.cluster.providers.batch.systems.base import BatchSystem, CommandError, job_number
from mpp_dist.cluster.resources.environment import Hardware, VisibleGpus, own_cpus
from mpp_dist.system import processes
from mpp_dist.terminal import say

WORKER_PREFIX = "job-"
_SUSPENSION_CHECK = 0.5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=SYSTEMS, required=True)
    parser.add_argument("--cores", type=int, required=True)
    parser.add_argument("--cores-per-simulation", type=int, default=1)
    parser.add_argument("--nodes-per-simulation", type=int, default=1)
    parser.add_argument("--in-steps", action="store_true")
    parser.add_argument("--stages", nargs="+")
    parser.add_argument("--patience", type=float, required=True)
    parser.add_argument("--contact", type=Path, required=True)
    parser.add_argument("--time-left", type=float)
    given = parser.parse_args()

    system = SYSTEMS[given.kind]
    job_id = job_number(os.environ[system.id_variable])
    wide = given.nodes_per_simulation > 1
    try:
        hosts = system.granted_hosts(os.environ) if wide else _own_host(system, given.cores)
    except (KeyError, ValueError, OSError, CommandError) as error:
        say(f"job {job_id} can't read the batch system's list of its hosts: {error!r}")
        return 1
    cores, where = min(given.cores, sum(hosts.values())), "" if wide else " on this node"
    if cores < given.cores:
        say(f"job {job_id} was granted {cores} of its {given.cores} cores{where}, and uses only those")
    if cores < given.cores_per_simulation:
        say(f"a simulation needs {given.cores_per_simulation} cores; ask for them{where} in `options`")
        return 1
    follow_suspensions()
    if given.kind == "sge":
        # Under -notify this signal announces a suspension, and by default it would end the worker.
        signal.signal(signal.SIGUSR1, lambda *_: None)
    # The system's own answer is preferred, since it includes a limit that the queue or an option set.
    time_left = system.time_left(job_id)
    time_left = given.time_left if time_left is None else time_left
    wall_time = None if time_left is None else agent.WallTime(time.monotonic() + time_left)
    inquiry = JobInquiry(system, job_id, list(hosts), in_steps=given.in_steps)
    if wide:
        granted = ", ".join(f"{count} on {host}" for host, count in hosts.items())
        say(f"job {job_id} has these cores: {granted}")
        if len(hosts) > 1 and not inquiry.can_probe:
            say("it can't reach the other hosts, so a dead node may look like a failed solver")
    cpus = own_cpus(next(iter(hosts.values())))
    hardware = Hardware(hosts, VisibleGpus(os.environ, root=None), cpus, given.kind)
    agent.own_job = agent.OwnJob(hardware, wall_time, inquiry, given.stages)
    worker = RejoiningWorker(f"{WORKER_PREFIX}{job_id}", threads=cores, host=None, say=say)
    return run_node(_serve(worker, given.contact, given.patience))


def _own_host(system: type[BatchSystem], asked: int) -> dict[str, int]:
    name = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
    return {name: min(asked, system.granted_cores(os.environ) or asked)}


async def _serve(worker: RejoiningWorker, contact_file: Path, lost_after: float) -> None:
    """Work while the run needs this job. Simulations finish even with no coordinator, for the next one."""
    needed_at, patience = time.monotonic(), lost_after
    for turn in itertools.count():
        try:
            contact = json.loads(contact_file.read_bytes())
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not agent.is_simulating():
                say(f"{contact_file} is missing: the run has ended, or this node does not see its directory")
                return
            joined = False
        else:
            patience = max(lost_after, contact.get("patience", 0))
            address = contact["addresses"][turn % len(contact["addresses"])]
            joined = await worker.serve(address, security(contact["credentials"]))
        if joined or agent.is_simulating():
            needed_at = time.monotonic()
        elif time.monotonic() - needed_at > patience:
            say(f"no scheduler for {patience:g} s. If the run goes on, set `interface` under [cluster].")
            return
        await asyncio.sleep(REJOIN_PAUSE)


def follow_suspensions() -> None:
    """Start a process that stops and continues this one's descendants with it. Call it before any thread.

    Grid Engine and others suspend a job by stopping its process group. Each simulation has a session of its
    own, so it would run on, on cores that have been given to another job.
    """
    worker = os.getpid()
    processes.fork(lambda: _follow(psutil.Process(worker)))


def _follow(worker: psutil.Process) -> None:
    stopped: set[psutil.Process] = set()
    settled = False
    try:
        while os.getppid() == worker.pid:
            if worker.status() != psutil.STATUS_STOPPED:
                _send(stopped, signal.SIGCONT)
                stopped, settled = set(), False
            elif not settled:
                # A process may fork just before it stops, so this repeats until it finds no new one.
                new = {each for each in worker.children(recursive=True) if each.pid != os.getpid()} - stopped
                _send(new, signal.SIGSTOP)
                stopped, settled = stopped | new, not new
            time.sleep(_SUSPENSION_CHECK)
    except psutil.NoSuchProcess:
        pass
    finally:
        # If the job was deleted while suspended, its slots must wake up to end their simulations.
        _send(stopped, signal.SIGCONT)


def _send(targets: set[psutil.Process], number: int) -> None:
    for target in targets:
        with contextlib.suppress(psutil.Error):
            target.send_signal(number)


if __name__ == "__main__":
    sys.exit(main())
