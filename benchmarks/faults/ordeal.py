"""The faults, one after another, and the count of what they cost."""

import contextlib
import itertools
import random
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import mpp_dist as mpp
from benchmarks.faults.site import Site

_PATIENCE = 120.0


@dataclass(frozen=True)
class Verdict:
    faults: dict[str, int]
    budget: int
    evaluations: int
    failed: int
    records_lost: int
    """Lines that were in the journal at some fault, and are not in their place at the end."""
    records_duplicated: int
    repeats: int
    """Simulations that started although their outcome was on a worker's disk or in the journal."""
    interrupted: int
    """Simulations that started again because they had died with their worker."""
    unplanned_exits: int
    processes_left: int

    @property
    def passed(self) -> bool:
        harm = self.failed + self.records_lost + self.records_duplicated + self.repeats
        return self.evaluations == self.budget and not harm + self.unplanned_exits + self.processes_left


def ordeal(
    folder: Path,
    *,
    faults: int,
    seed: int,
    lost_after: float = 15,
    long_freezes: float = 0.15,
    say: Callable = print,
) -> Verdict:
    """Needs root, to mount the small disk that is then filled."""
    chance = random.Random(seed)
    kinds = list(itertools.product(("kill", "freeze"), ("worker", "scheduler", "coordinator")))
    plan = [*itertools.islice(itertools.cycle(kinds), faults), ("fill", "disk")]
    chance.shuffle(plan)
    site = Site(folder, workers=2, lost_after=lost_after)
    snapshots, unplanned = [], 0
    with _small_disk(site.volume):
        try:
            for role in site.commands:
                site.start(role)
            for number, (harm, target) in enumerate(plan, 1):
                # One fault in four strikes while the cluster is still recovering from the last.
                if number == 1 or harm == "fill" or chance.random() < 0.75:
                    unplanned += _await_progress(site)
                time.sleep(chance.uniform(0, 0.5))
                role = f"worker-{chance.randrange(2)}" if target == "worker" else target
                snapshots.append(site.journal())
                say(f"{time.strftime('%H:%M:%S')} {number}: {harm} {role}")
                if harm == "kill":
                    site.kill(role)
                    site.start(role)
                elif harm == "freeze":
                    # Some outlast `lost_after`, so that the frozen process is given up and then returns.
                    long = chance.random() < long_freezes
                    _freeze(site, role, lost_after + 2 if long else chance.uniform(0.2, 3))
                else:
                    _fill_disk(site)
            unplanned += _await_progress(site)
            site.kill("coordinator")
            budget = len(site.records("step")) + 10
            site.start("coordinator", "--budget", budget)
            unplanned += site.processes["coordinator"].wait(_PATIENCE) != 0
        finally:
            left = site.close()
        final, result = site.journal().splitlines(), mpp.load(site.run)
        outcomes = Counter(record["id"] for record in site.records("outcome"))
        starts = site.witnessed("start")
        return Verdict(
            faults=dict(sorted(Counter(f"{harm} {target}" for harm, target in plan).items())),
            budget=budget,
            evaluations=len(result.evaluations),
            failed=result.summary()["failed"],
            records_lost=len({line for each in snapshots for line in each.splitlines()} - set(final)),
            records_duplicated=outcomes.total() - len(outcomes),
            repeats=len(site.witnessed("repeat")),
            interrupted=len(starts) - len(set(starts)),
            unplanned_exits=unplanned,
            processes_left=left,
        )


def _await_progress(site: Site) -> int:
    """Wait for two more results. Returns how many processes had ended by themselves and were restarted."""
    target, deadline, exits = site.journal().count(b'"outcome"') + 2, time.monotonic() + _PATIENCE, 0
    while site.journal().count(b'"outcome"') < target:
        if time.monotonic() > deadline:
            raise TimeoutError(f"the run hangs; see the logs in {site.folder}")
        for role, process in list(site.processes.items()):
            if process.poll() is not None:
                exits += 1
                site.start(role)
        time.sleep(0.1)
    return exits


def _freeze(site: Site, role: str, seconds: float) -> None:
    site.processes[role].send_signal(signal.SIGSTOP)
    try:
        time.sleep(seconds)
    finally:
        site.processes[role].send_signal(signal.SIGCONT)


def _fill_disk(site: Site) -> None:
    coordinator, deadline = site.processes["coordinator"], time.monotonic() + _PATIENCE
    with (site.volume / "ballast").open("ab", buffering=0) as ballast:
        while coordinator.poll() is None and time.monotonic() < deadline:
            try:
                ballast.write(bytes(65536))
            except OSError:
                time.sleep(0.01)
    said = (site.folder / "coordinator.log").read_text().splitlines()[-1]
    if coordinator.poll() != 1 or "No space left on device" not in said:
        raise AssertionError(f"a full disk gave exit code {coordinator.poll()} and {said!r}")
    (site.volume / "ballast").unlink()
    site.start("coordinator")


@contextlib.contextmanager
def _small_disk(folder: Path) -> Iterator[None]:
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
