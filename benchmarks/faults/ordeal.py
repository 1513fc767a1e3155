"""Strikes a site with rounds of overlapping faults, and counts what they cost."""

import math
import random
import re
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import mpp_dist as mpp
from benchmarks.faults.site import Site

_PATIENCE = 400.0
_LARGEST_ROUND = 6
_NO_SCHEDULER = r"coordinator: .*error: can't use the scheduler"
HARMS = (
    "budget_missed",
    "failed",
    "wrong",
    "records_lost",
    "records_duplicated",
    "repeats",
    "unplanned_exits",
    "processes_left",
    "tasks_failed",
    "tasks_missing",
    "tasks_duplicated",
    "mischarged",
)


@dataclass(frozen=True)
class Verdict:
    faults: dict[str, int]
    evaluations: int
    budget_missed: int
    failed: int
    wrong: int
    """Evaluations whose outputs are not those of an undisturbed simulation."""
    records_lost: int
    """Lines that were in the journal after some round, and are not in their place at the end."""
    records_duplicated: int
    repeats: int
    """Simulations that started although their outcome was on a worker's disk or in the journal."""
    unplanned_exits: int
    processes_left: int
    stops_for_the_scheduler: int
    """Coordinators that stopped, as they should, because the scheduler stayed away. They were resumed."""
    started_afresh: int
    """Simulations that started again from nothing, because they had been interrupted."""
    restarted: int
    """Interrupted simulations that went on from their checkpoint."""
    screened: int = 0
    tasks: int = 0
    tasks_reused: int = 0
    tasks_failed: int = 0
    tasks_missing: int = 0
    """Evaluations that rest on fewer recorded tasks than their stages have."""
    tasks_duplicated: int = 0
    """Tasks in the journal that computed what an earlier one had, under any id."""
    mischarged: int = 0
    """Evaluations whose cost is not that of the tasks that ran for them."""

    @property
    def passed(self) -> bool:
        return not any(getattr(self, name) for name in HARMS)


def ordeal(site: Site, *, faults: int, seed: int, say: Callable[[str], None] = print) -> Verdict:
    """Strike at least `faults` times, and with every kind of fault. It needs root, for its mounts."""
    chance, struck = random.Random(seed), Counter[str]()
    kept: list[bytes] = []
    lost = 0
    with site.cleanup:
        try:
            site.open()
            _await_progress(site)
            while (missing := [name for name in site.faults if not struck[name]]) or struck.total() < faults:
                # The kinds that chance has passed over are made up for at the end.
                names = missing if struck.total() + len(missing) >= faults else list(site.faults)
                plan = _plan_round(site, names, chance)
                if any(site.faults[name].alone for name in plan.values()):
                    _await_progress(site)
                site.revive()
                struck.update(_strike(site, plan, chance, say))
                # One round in four is followed by the next while the cluster is still recovering.
                if (
                    any(site.faults[name].ends_simulations for name in plan.values())
                    or chance.random() < 0.75
                ):
                    _await_progress(site)
                lost += _lost(kept, kept := site.journal().splitlines())
            _await_progress(site)
            budget = _finish(site)
            if site.processes["coordinator"].wait(_PATIENCE) != 0:
                site.kill("coordinator")
        finally:
            left = site.stop()
            (site.folder / "journal.jsonl").write_bytes(site.journal())
        evaluations = mpp.load(site.run).evaluations
        outcomes = Counter(record["id"] for record in site.records("outcome"))
        starts = site.witnessed("start")
        for words in site.exits:
            say(f"ended by itself: {words}")
        stops = sum(re.match(_NO_SCHEDULER, words) is not None for words in site.exits)
        return Verdict(
            faults=dict(sorted(struck.items())),
            evaluations=len(evaluations),
            budget_missed=abs(budget - _spent(site)),
            failed=sum(each.failed for each in evaluations),
            wrong=sum(not each.failed and not site.is_right(each) for each in evaluations),
            records_lost=lost + _lost(kept, site.journal().splitlines()),
            records_duplicated=outcomes.total() - len(outcomes),
            repeats=len(site.witnessed("repeat")),
            unplanned_exits=len(site.exits) - stops,
            processes_left=left,
            stops_for_the_scheduler=stops,
            started_afresh=len(starts) - len(set(starts)),
            restarted=len(site.witnessed("restart")),
            screened=sum(each.status == "screened" for each in evaluations),
            **site.audit_tasks(list(evaluations)),
        )


def _plan_round(site: Site, names: list[str], chance: random.Random) -> dict[str, str]:
    """Return the kind of fault for each of a few targets."""
    plan: dict[str, str] = {}
    for name in chance.choices(names, [site.faults[name].weight for name in names], k=_LARGEST_ROUND):
        fault = site.faults[name]
        free = [target for target in fault.targets if target not in plan]
        if fault.alone and not plan:
            return {chance.choice(free): name}
        if free and not fault.alone:
            plan[chance.choice(free)] = name
    return plan


def _strike(site: Site, plan: dict[str, str], chance: random.Random, say: Callable[[str], None]) -> list[str]:
    """Start a round's faults within two seconds of each other, and return those that hit something."""

    def strike(target: str, name: str, own: random.Random) -> bool:
        time.sleep(own.uniform(0, 2))
        say(f"{time.strftime('%H:%M:%S')} {name}: {target}")
        return site.faults[name].strike(target, own) is not False

    with ThreadPoolExecutor(len(plan)) as threads:
        hits = threads.map(strike, plan, plan.values(), [random.Random(chance.random()) for _ in plan])
        return [name for name, hit in zip(plan.values(), hits, strict=True) if hit]


def _await_progress(site: Site) -> None:
    """Wait for two more results."""
    target, deadline = site.journal().count(b'"outcome"') + 2, time.monotonic() + _PATIENCE
    while site.journal().count(b'"outcome"') < target:
        if time.monotonic() > deadline:
            raise TimeoutError(f"the run hangs; see the logs in {site.folder}")
        site.revive()
        time.sleep(0.2)


def _finish(site: Site) -> int:
    """Give the run a budget that it will soon reach, and return that."""
    site.kill("coordinator")
    budget = _spent(site) + len(site.records("step")) - len(site.records("outcome")) + 4
    site.start("coordinator", "--budget", budget)
    return budget


def _spent(site: Site) -> int:
    """Return the cost of the results so far. A part of a unit counts whole, as no design fits in the rest."""
    return math.ceil(sum(record.get("cost", 1) for record in site.records("outcome")) - 1e-6)


def _lost(before: list[bytes], after: list[bytes]) -> int:
    return sum(line != later for line, later in zip(before, after + [b""] * len(before), strict=False))
