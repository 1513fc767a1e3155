from pathlib import Path

from mpp_dist.journal.checkpoint import Checkpoint
from mpp_dist.journal.history import History
from mpp_dist.journal.records import begin_record
from mpp_dist.run.proposals.messages import Proposed, Quit, SearchEnded, Update
from mpp_dist.run.proposals.search_loop import SearchLoop, restore_search
from mpp_dist.study import Study
from tests.run.inline import PROBLEM, outcome_of


def test_a_search_that_is_done_goes_on_listening():
    study = Study(folder=Path(), budget=1, seed=1, search={"method": "paper"}, **PROBLEM.as_table())
    history, events = History([begin_record(study, run="run", time=0)]), []
    search = restore_search(history, None)

    def messages():
        for budget in (1, 2):
            search.set_budget(budget)
            yield from (Update([], budget, 1), None)
            trial = [event for event in events if isinstance(event, Proposed)][-1].step.trial
            yield from (
                Update([PROBLEM.evaluation(trial, outcome_of(trial.design))], budget + 1, 1),
                None,
                None,
            )
        yield Quit()

    script = messages()
    SearchLoop(search, history, events.append).serve(lambda _: next(script))
    ends = [index for index, event in enumerate(events) if isinstance(event, SearchEnded)]
    assert [(type(events[index - 1]), events[index - 1].results) for index in ends] == [
        (Checkpoint, 1),
        (Checkpoint, 2),
    ]
