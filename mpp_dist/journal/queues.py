"""What the user has asked a run to simulate, and the search has yet to propose."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from mpp_dist.evaluation import Design, Evaluation, Trial
from mpp_dist.problem import Problem


def design_key(design: Design) -> tuple[Any, ...]:
    """Return a value that can be hashed, and that is equal for equal designs."""
    return tuple(tuple(value) if isinstance(value, list) else value for _, value in sorted(design.items()))


def settled_key(design: Design, problem: Problem) -> tuple[Any, ...]:
    """Return a `design_key` that holds across a resume which gave an unused variable another first value."""
    return design_key(problem.settled(design) if problem.conditions else design)


class Request(NamedTuple):
    """A trial that has no id yet. Without a `fidelity`, it is for the last level."""

    design: Design
    fidelity: str | None = None
    confirms: int | None = None

    @classmethod
    def like(cls, trial: Trial | Evaluation, problem: Problem) -> "Request":
        """Return the request for another simulation like this one."""
        level = trial.fidelity if problem.is_coarse(trial.fidelity) else None
        return cls(trial.design, level, trial.confirms).settled(problem)

    def settled(self, problem: Problem) -> "Request":
        """Return the request with the first value that this problem gives each unused variable."""
        return self._replace(design=problem.settled(self.design)) if problem.conditions else self

    @property
    def key(self) -> tuple[Any, ...]:
        """What tells this simulation from another, unless there is noise."""
        return design_key(self.design), self.fidelity

    def is_plain(self, problem: Problem) -> bool:
        """Return whether its variables say it all, so that the search can tell whether it has it already."""
        return self.fidelity is None and self.confirms is None and problem.is_nominal(self.design)

    def as_row(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value is not None}


class QueuedDesigns:
    """Designs in the order in which they were queued.

    A `plain` one is there once, and leaves when the search proposes it for any reason. Each of the `requests`
    is simulated whatever the run has, so they hold repeats, scattered copies and designs for a coarse level.
    """

    def __init__(self) -> None:
        self._plain: dict[object, Design] = {}
        self.requests: list[Request] = []

    def __copy__(self) -> "QueuedDesigns":
        other = QueuedDesigns()
        other._plain, other.requests = dict(self._plain), list(self.requests)
        return other

    def __len__(self) -> int:
        return len(self._plain) + len(self.requests)

    @property
    def plain(self) -> list[Design]:
        return list(self._plain.values())

    @property
    def designs(self) -> list[Design]:
        return [*self.plain, *(each.design for each in self.requests)]

    def cost(self, problem: Problem) -> float:
        return len(self._plain) + cost_of(self.requests, problem)

    def extend(self, designs: Iterable[Design], requests: Iterable[Request] = ()) -> None:
        self._plain |= {design_key(design): design for design in designs}
        self.requests += requests

    def settle(self, problem: Problem) -> None:
        """Write each design as the search of a changed problem will propose it."""
        self._plain = {design_key(each): each for each in map(problem.settled, self.plain)}
        self.requests = [each.settled(problem) for each in self.requests]

    def remove(self, designs: Iterable[Design]) -> None:
        for design in designs if self._plain else ():
            self._plain.pop(design_key(design), None)

    def take(self, request: Request) -> bool:
        """Remove one such request, and return whether there was one."""
        if is_queued := request in self.requests:
            self.requests.remove(request)
        return is_queued


def split_plain(requests: Sequence[Request], problem: Problem) -> tuple[list[Design], list[Request]]:
    """Return the designs of the plain requests, and the other requests."""
    plain = [each.design for each in requests if each.is_plain(problem)]
    return plain, [each for each in requests if not each.is_plain(problem)]


def scatter_table(problem: Problem) -> dict[str, Any]:
    """Return the distributions from which scattered copies are drawn, as JSON."""
    return {name: scatter.as_written() for name, scatter in problem.scatters.items()}


def cost_of(trials: Iterable[Request | Trial | Evaluation], problem: Problem) -> float:
    """Return what these cost of the budget if all their tasks run."""
    return sum(problem.level_cost(each.fidelity) for each in trials)
