"""Words the acknowledgement of a command from its record, so that it can be given again after a crash."""

from mpp_dist.journal.file import Record
from mpp_dist.journal.history import History
from mpp_dist.run.steering.commands import Receipt
from mpp_dist.terminal import counted
from mpp_dist.warm_start.entries import listing


def receipt_for(record: Record, history: History, *, running: bool) -> Receipt:
    budget, count, warnings = record.get("budget", history.study.budget), 0, []
    match record["type"]:
        case "add":
            count = len(record["designs"])
            message = f"added {counted(count, 'design')}, so the budget is {budget:,}"
            message = message if count else "added nothing"
            warnings = _left_out(record["known"])
        case "budget":
            message = f"the budget is {budget:,}"
            if budget != record["asked"]:
                message += ", since that many simulations have been started or added"
        case "drain":
            message = "draining: it starts nothing new, and stops when its simulations have finished"
        case "outcome":
            count, message = 1, f"trial {record['id']} is stopped, and counts as failed"
        case _:
            count = len(record["outcomes"])
            message = f"{counted(count, 'evaluation')} changed"
            warnings = [f"{each['cause']}: {each['detail']}" for each in record["warnings"]]
    if running and history.draining and record["type"] in ("add", "budget"):
        message += "; the run is draining, so it starts nothing before a resume"
    return Receipt(message, running, budget, count, tuple(warnings))


def _left_out(known: list[int | None]) -> list[str]:
    ids = [str(trial_id) for trial_id in dict.fromkeys(known) if trial_id is not None]
    where = [f"as trial {listing(ids)}"] if ids else []
    where += ["in its queue"] if None in known else []
    detail = f"left out {counted(len(known), 'design')} that the run has {' or '.join(where)}"
    return [f"designs already known: {detail}"] if known else []
