"""One simulation outside any run, for `mpp check`: its design, and what looks wrong with the study."""

import math
import random
import re
import socket
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from mpp_dist.errors import StudyError
from mpp_dist.evaluation import Design, Outcome, Trial, Value, round_real
from mpp_dist.problem import Choice, Integer, Problem, Variable
from mpp_dist.problem.declared import suggest
from mpp_dist.simulation.job import LOG_FILE
from mpp_dist.simulation.package import Package
from mpp_dist.simulation.simulator import Account, Simulator, UnfitError
from mpp_dist.simulation.store import Store, remove_tree

TRIAL_ID = 1

_DRAWS = 10_000
_QUICK = 60.0
"""Seconds. A failure this quick is worth a second simulation to explain."""
_SEARCHED_BYTES = 1 << 20


def choose_design(problem: Problem, given: Sequence[str], valid: Callable[[Design], bool] | None) -> Design:
    """The middle of every range that `given` (NAME=VALUE) doesn't set, or else a design that is `valid`."""
    fixed = dict(_assignment(problem, text) for text in given)
    draws = random.Random(0)
    for attempt in range(_DRAWS if len(fixed) < len(problem.variables) else 1):
        design = {name: _at(v, draws.random() if attempt else 0.5) for name, v in problem.variables.items()}
        if valid is None or valid(design | fixed):
            return design | fixed
    raise StudyError(
        "simulation.valid refused every design that was tried; correct it, or --set one that it accepts"
    )


def simulate_once(package: Package, design: Design, scratch: Path) -> tuple[Outcome, Account]:
    """Run afresh in `scratch`, without retries, and keep the work directory."""
    store = Store(scratch)
    store.forget([TRIAL_ID])
    remove_tree(store.inputs)
    once = replace(package, job=replace(package.job, keep="all", retries=0))
    simulator = Simulator(once, store, worker=socket.gethostname())
    try:
        simulator.verify()
        return simulator.explain(Trial(TRIAL_ID, design))
    finally:
        simulator.close()


def blame_path(package: Package, design: Design, workdir: Path, outcome: Outcome) -> str | None:
    """Whether a failure is down to the work directory's path: OpenFOAM, for one, can't take a space."""
    odd = _odd_characters(str(workdir))
    if not odd:
        return None
    what = " and ".join("a space" if character == " " else repr(character) for character in odd[:3])
    cure = 'move the study to a plain path, or name one under [cluster], as in scratch = "/var/tmp"'
    if (outcome.finished or 0) - (outcome.started or 0) > _QUICK or _odd_characters(tempfile.gettempdir()):
        return f"the work directory's path has {what}, which some solvers can't take; {cure}"
    with tempfile.TemporaryDirectory(prefix="mpp-check-", ignore_cleanup_errors=True) as plain:
        try:
            works = simulate_once(package, design, Path(plain))[0].status == "ok"
        except UnfitError:
            return None
    if works:
        return f"the solver can't take a path that has {what}: this design succeeds in a plain one; {cure}"
    return None


def doubts(package: Package, problem: Problem, account: Account, workdir: Path) -> Iterator[str]:
    """What could give a wrong number or an idle slot without any failure."""
    job = package.job
    command = job.command or ""
    for name in package.left_out:
        yield f"{name} is in the case but was not copied, because each simulation must write it anew"
    for name in account.unchanged:
        yield f"the parser read {name}, unchanged from the case; if it is an old result, delete it there"
    if account.left_running:
        yield f"the command left {', '.join(account.left_running)} running, which was ended; add `wait`"
    yield from _unrendered(package, problem)
    unused = [name for name in problem.variables if name not in package.template_names]
    if not job.function and not job.dakota and 0 < len(unused) < len(problem.variables):
        yield f"no template names {', '.join(unused[:10])}, so only design.json has that"
    if re.search(r"\|&?\s*tee\b", command) and "pipefail" not in command:
        yield "`| tee` hides the solver's exit code; start the command with `set -o pipefail;`"
    if job.forbid and not (workdir / LOG_FILE).exists():
        yield "nothing was printed, so `forbid` has nothing to search; don't redirect the solver's output"
    if job.timeout is None:
        yield "there is no timeout, so a simulation that hangs would hold its slot for ever"


def _unrendered(package: Package, problem: Problem) -> Iterator[str]:
    if case := package.job.case:
        names = b"|".join(re.escape(name.encode()) for name in problem.variables)
        mark = re.compile(rb"\{\{\s*(?:" + names + rb")\b")
        for name in case.copied:
            with Path(case.folder, name).open("rb") as file:
                if mark.search(file.read(_SEARCHED_BYTES)):
                    yield f"{name} has {{{{ }}}} marks but is copied as it is; rename it to {name}.j2"


def _odd_characters(path: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"[^A-Za-z0-9_./-]", path)))


def _at(variable: Variable, share: float) -> Value:
    if isinstance(variable, Choice):
        return variable.choices[0 if share == 0.5 else int(share * len(variable.choices))]
    low, high = variable.min, variable.max
    value = low + share * (high - low)
    if variable.scale == "log":
        value = math.exp(math.log(low) + share * (math.log(high) - math.log(low)))
    return round(min(max(value, low), high)) if isinstance(variable, Integer) else variable.snap(value)


def _assignment(problem: Problem, text: str) -> tuple[str, Value]:
    name, equals, token = (part.strip() for part in text.partition("="))
    if not equals:
        raise StudyError(f"--set: expected NAME=VALUE, got {text!r}")
    if (variable := problem.variables.get(name)) is None:
        raise StudyError(f"--set: {name!r} is not a variable; {suggest(name, problem.variables)}")
    try:
        number = round_real(float(token))
    except ValueError:
        number = math.nan
    if isinstance(variable, Choice):
        spelt = {str(c).lower() if isinstance(c, bool) else str(c): c for c in variable.choices}
        for choice in [spelt[token]] if token in spelt else [c for c in variable.choices if c == number]:
            return name, choice
        raise StudyError(f"--set {name}: {token!r} is not a choice; {suggest(token, spelt)}")
    whole = isinstance(variable, Integer)
    if not variable.min <= number <= variable.max or (whole and not float(token).is_integer()):
        kind = "a whole number" if whole else "a number"
        raise StudyError(
            f"--set {name}: expected {kind} from {variable.min} to {variable.max}, got {token!r}"
        )
    return name, int(float(token)) if whole else number
