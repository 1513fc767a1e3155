"""Completes a start of which some designs were screened, with random designs that are likely to pass.

Where few designs pass, more blind ones would spend the budget before any objective could be modelled.
"""

import numpy as np
from scipy.special import log_ndtr

from mpp_dist.problem import Array
from mpp_dist.search.guided.candidates import CandidateGenerator, Shortlist, children_of_leaders
from mpp_dist.search.guided.context import Context, WarpedLimits
from mpp_dist.surrogate.fitting import Surrogates
from mpp_dist.surrogate.model import Model

ENOUGH = np.log(0.8)
"""Designs with this log chance of passing count alike, since the very safest would all lie in one corner."""
CANDIDATES, ROUNDS = 64, 8


class PassChance:
    """Predicts the log chance of keeping the limits that have screened designs, up to `ENOUGH`."""

    def __init__(self, surrogates: Surrogates[Model]) -> None:
        self._model, self._limits, data = surrogates.model, WarpedLimits(surrogates), surrogates.data
        broken = data.violations(np.flatnonzero(data.partial)) > 0
        self._screens = broken[:, surrogates.columns[self._limits.rows]].any(axis=0)

    def __call__(self, points: Array) -> Array:
        mean, deviation = self._model.predict(points)
        z_scores = self._limits.slacks(mean) / np.hypot(deviation, self._model.noise)[self._limits.rows]
        chances: Array = np.minimum(log_ndtr(z_scores[self._screens]).sum(axis=0), ENOUGH)
        return chances


def likely_to_pass(surrogates: Surrogates[Model], context: Context) -> Array:
    """Return candidates that may be proposed, best first by their `PassChance`."""
    data, space, rng = surrogates.data, context.space, context.streams["start"]
    score = PassChance(surrogates)
    shortlist = Shortlist(context, score)
    # Of equal candidates the earlier wins, so bred ones are taken only if no random one will do.
    shortlist.add(space.snap(rng.random((CANDIDATES, len(space.names)))))
    shortlist.add(children_of_leaders(data, space, rng, CANDIDATES))
    for _ in range(ROUNDS):
        if not len(shortlist.best) or score(shortlist.best[:1])[0] >= ENOUGH:
            break
        shortlist.add(CandidateGenerator(space, rng).refined(shortlist.best, CANDIDATES))
    return shortlist.best
