"""What a new execution does about the commands that the run took before it."""

from mpp_dist.journal import records
from mpp_dist.journal.file import Record
from mpp_dist.journal.history import History
from mpp_dist.journal.queued_designs import design_key
from mpp_dist.journal.recorder import Recorder
from mpp_dist.run.steering.admission import Valid, describe, why_unfit
from mpp_dist.warm_start.entries import listing


def commands_to_keep(history: History, budget: int) -> list[Record]:
    """Return the records that keep acknowledged commands in force when a run with no trial starts over."""
    waiting = set(map(design_key, history.added.designs))
    kept = []
    for record in history.commands.values():
        if record["type"] == "add":
            designs = [design for design in record["designs"] if design_key(design) in waiting]
            kept.append(record | {"designs": designs, "budget": budget})
        elif record["type"] == "budget":
            kept.append(record | {"budget": budget})
    return kept


def withdraw_unfit(recorder: Recorder, valid: Valid | None) -> dict[str, str]:
    """Withdraw the added designs that today's problem or `valid` refuses, and return a warning if any."""
    history = recorder.history
    problem = history.study.problem
    unfit = [(design, why) for design in history.added.designs if (why := why_unfit(design, problem, valid))]
    if not unfit:
        return {}
    budget = max(history.study.budget - len(unfit), history.least_budget - len(unfit), 1)
    recorder.record(records.withdraw_record([design for design, _ in unfit], budget))
    named = listing([f"{describe(design, problem)} ({why})" for design, why in unfit])
    return {"added designs withdrawn": f"these are not simulated, and the budget is {budget:,}: {named}"}
