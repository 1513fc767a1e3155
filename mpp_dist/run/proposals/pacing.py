"""Decides how long a proposal may take under ``effort = "auto"``. The time is passed in."""

import statistics
from collections import deque
from collections.abc import Iterable
from itertools import islice

_LOAD = 0.5
"""The share of its time that the search may work. Nearer to 1, results that come together would queue."""
_IDLE_SHARE = 0.02
"""The share of a simulation's length for which a free slot may wait for its next trial."""
_NEGLIGIBLE = 0.5
"""Idle seconds, summed over the slots, that any proposal may cost. Nobody would trade a worse front for
less, and without it a quick function on a laptop would get no thought at all."""
_ASSUMED_DURATION = 60.0
"""The seconds that a simulation is taken to last until one has finished."""
_RECENT = 64
_MEMORY = 0.95
_MAX_SLOWDOWN = 10.0


class Pacing:
    """Treats the search as the one server of a queue, which each slot joins when its simulation ends."""

    def __init__(self, durations: Iterable[float] = ()) -> None:
        self._durations = deque(durations, maxlen=_RECENT)
        self._proposed_at: dict[int, float] = {}
        self._allowed = self._granted = 1.0
        self._mean_taken = self._mean_granted = 1.0
        """Running means of the recent proposals' times, each as a share of the time that was allowed."""

    def seconds(self, now: float, *, slots: int, idle: int) -> float:
        """Return the CPU seconds for the next proposal, which `idle` of the `slots` are waiting for."""
        slots = max(slots, 1)
        # The first term keeps up with the results. The second limits the mean wait of the idle slots.
        proposals_per_simulation = slots / _LOAD + (idle + 1) / 2 / _IDLE_SHARE
        paced = self._duration(now) / proposals_per_simulation
        self._allowed = max(paced, _NEGLIGIBLE / (slots + idle - 1))
        # The search has no clock, and knows neither how fast this machine is nor who else uses it.
        slowdown = min(max(self._mean_taken / self._mean_granted, 1.0), _MAX_SLOWDOWN)
        self._granted = self._allowed / slowdown
        return self._granted

    def note_proposal(self, trial_id: int, now: float, *, took: float) -> None:
        """Note a proposal that `took` so many seconds on the clock, after the last call of `seconds`."""
        self._proposed_at[trial_id] = now
        taken = min(took / self._allowed, _MAX_SLOWDOWN)
        self._mean_taken += (1 - _MEMORY) * (taken - self._mean_taken)
        self._mean_granted += (1 - _MEMORY) * (self._granted / self._allowed - self._mean_granted)

    def note_result(self, trial_id: int, seconds: float | None) -> None:
        """Note the end of a simulation. A failure counts too, since it frees a slot just the same."""
        self._proposed_at.pop(trial_id, None)
        if seconds is not None:
            self._durations.append(seconds)

    def _duration(self, now: float) -> float:
        """Return the typical length of a simulation.

        The quickest finish first, and failures are quicker still, so the running ones' median age counts too.
        """
        finished = statistics.fmean(self._durations) if self._durations else _ASSUMED_DURATION
        middle = next(islice(self._proposed_at.values(), len(self._proposed_at) // 2, None), now)
        return max(finished, now - middle)
