"""Run directories written without Dask, for tests of their readers."""

from mpp_dist.evaluation import Outcome, Trial
from mpp_dist.journal import records
from mpp_dist.journal.file import Journal
from mpp_dist.study import Study


def fabricate(directory, problem, rows, *, name="made", budget=None, slots=2, state="finished", **keys):
    """Write a run of `rows`: (design, outputs) or (design, Outcome). It can be read but not resumed.

    Outputs get times, as if `slots` slots had taken about a second each. `state=None` is a crash.
    `keys` are further keys of the study, such as `baseline`.
    """
    rows = list(rows)
    directory.mkdir(parents=True, exist_ok=True)
    table = problem.as_table() | keys
    study = Study(folder=directory, name=name, budget=budget or max(len(rows), 1), seed=1, **table)
    journal = Journal(directory)
    start = 1_700_000_000.0
    journal.append(records.begin_record(study, run="made", time=start))
    journal.append(records.slots_record(slots, [], time=start))
    for index, (design, outcome) in enumerate(rows):
        if not isinstance(outcome, Outcome):
            began = start + index // slots
            outcome = Outcome("ok", outcome, started=began, finished=began + 0.95, worker="local-0")
        journal.append(records.step_record(Trial(index + 1, design), None, heard=index))
        journal.append(records.outcome_record(index + 1, outcome))
    if state:
        journal.append(
            records.end_record(
                "requested" if state == "stopped" else state,
                "the budget is spent",
                time=start + len(rows) // slots + 1,
            )
        )
    journal.sync()
    journal.close()
    return directory
