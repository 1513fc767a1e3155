"""Finds the changes of a problem under which a run's results would be taken for what they are not."""

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.changes import differences
from mpp_dist.journal.history import History
from mpp_dist.journal.queues import Request, settled_key
from mpp_dist.problem import Problem
from mpp_dist.problem.space import Space
from mpp_dist.problem.tables.gradients import gradient_variables
from mpp_dist.terminal import listing

_SHOWN = 30


def mislabelled(history: History, new: Problem) -> str | None:
    """Return what the changed problem would get wrong, and the cure. It has all the old variables."""
    old = history.study.problem
    # A run keeps its first order, also if that was changed in the study before it had gradients.
    if new.gradients and gradient_variables(old) != gradient_variables(new):
        order = listing([name for name, each in old.variables.items() if each.type == "real"], _SHOWN)
        return f"the variables are in another order, which is that of each gradient; list them as {order}"
    return _changed_level(history, new) or _stray_copy(history, new) or _differing_repeats(history, new)


def _every_trial(history: History) -> list[Request]:
    trials = [*(each.trial for each in history.evaluations), *history.pending.values()]
    return [*(Request(each.design, each.fidelity) for each in trials), *history.queued_requests]


def _changed_level(history: History, new: Problem) -> str | None:
    old = history.study.problem
    if not old.fidelities:
        return None
    if new.last_level != old.last_level:
        now = f"is now {new.last_level}" if new.fidelities else "is gone"
        return f"the last level, which makes the front, was {old.last_level} and {now}; put that back"
    used = {each.fidelity for each in _every_trial(history)}
    for name in (name for name in old.fidelities if name in used):
        if name not in new.fidelities:
            return f"it has trials of level {name}, which the study now lacks; put that level back"
        had, has = old.fidelities[name].values, new.fidelities[name].values
        if changes := list(differences(had, {key: has[key] for key in had if key in has})):
            cure = "undo that, and give the new values a level with another name"
            cure = "undo that" if name == old.last_level else cure
            return f"it has trials of level {name}, whose values have changed ({listing(changes)}); {cure}"
    return None


def _stray_copy(history: History, new: Problem) -> str | None:
    """Without its scatter, a copy beyond a bound or off a step would count as a design to order."""
    if history.study.problem.scatters.keys() <= new.scatters.keys():
        return None
    space = Space(new)
    for design, _, _ in _every_trial(history):
        if new.is_nominal(design) and (fault := space.fault(design)):
            return f"it has a scattered copy in which {fault}; keep a scatter for that variable"
    return None


def _differing_repeats(history: History, new: Problem) -> str | None:
    """Without its noise, the luckiest repeat of a design would count as its result."""
    if new.noise or not (names := history.study.problem.noise):
        return None
    firsts: dict[object, Evaluation] = {}
    for each in (each for each in history.evaluations if each.status == "ok"):
        first = firsts.setdefault(settled_key(each.design, new), each)
        if name := next((name for name in names if first.outputs.get(name) != each.outputs.get(name)), None):
            return f"trials {first.id} and {each.id} are one design, and differ in {name}; keep [noise]"
    return None
