"""Warnings of noise that is not as it was declared, and of probabilities that can't be relied on."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from mpp_dist.evaluation import Evaluation
from mpp_dist.journal.queues import settled_key
from mpp_dist.problem import Array, Problem
from mpp_dist.results.uncertainty.confirmation import Confirmation, samples_needed, verdicts
from mpp_dist.results.uncertainty.figures import asked_percent, is_unknown, least_chance, percent
from mpp_dist.study import Study
from mpp_dist.surrogate.uncertainty.noise_check import undeclared_noise
from mpp_dist.terminal import counted, listing

_NAMED = 4
_LEAST_REPEATS = 3
_SIGNIFICANCE = 1e-3
_USUALLY = 0.9
"""A limit without a `probability` gets a warning if fewer of a design's parts than this keep it."""
_TOO_SMALL, _TOO_LARGE = 1.5, 3
"""A declared deviation may be off by these factors. One that is too large only wastes simulations."""


def looks_noisy(study: Study, evaluations: Iterable[Evaluation], *, by_model: bool) -> dict[str, str]:
    """Return one warning for all outputs with undeclared noise. Without `by_model`, only repeats show it."""
    sound = [each for each in evaluations if not each.uncorrected]
    if not (noisy := undeclared_noise(study.problem, sound, by_model=by_model)):
        return {}
    sizes = listing([f"{name} by about {each.deviation:.2g}" for name, each in noisy.items()], _NAMED)
    keys = listing([f'{name} = "unknown"' for name in noisy], _NAMED)
    cure = f"add {keys} under [noise] and resume"
    if study.problem.fidelities:
        cure = f"start a new run from this one, without [fidelities] and with {keys} under [noise]"
    elif study.search.method == "paper":
        cure = f'start a new run from this one, with method = "guided" and {keys} under [noise]'
    alike = "repeats" if any(each.repeats_differ for each in noisy.values()) else "like designs"
    detail = f"the results of {alike} differ at random ({sizes}), so the best may be only lucky"
    return {"looks noisy": f"{detail}; converge the solver further, or {cure}"}


def contradicted_noise(problem: Problem, evaluations: Iterable[Evaluation]) -> dict[str, str]:
    """Return a warning for each output whose repeats differ more, or less, than `[noise]` says.

    With the deviations σ and the mean m of each design's results y, Σ((y - m) / σ)² follows χ² with a degree
    of freedom for each repeat. A list counts as one number, since its items may share their noise.
    """
    if not problem.noise:
        return {}
    from scipy.special import chdtr

    groups: dict[object, list[Evaluation]] = {}
    for each in evaluations:
        if each.status == "ok":
            groups.setdefault(settled_key(each.design, problem), []).append(each)
    found = {}
    for name, noise in problem.noise.items():
        squares, repeats = 0.0, 0
        for values, deviations in _repeated(problem, name, groups.values()):
            offsets = values - values[0]
            mean = np.average(offsets, axis=0, weights=(deviations.min() / deviations) ** 2)
            squares += float((((offsets - mean) / deviations) ** 2).sum(axis=0).mean())
            repeats += len(values) - 1
        if repeats < _LEAST_REPEATS:
            continue
        ratio, below = np.sqrt(squares / repeats), chdtr(repeats, squares)
        is_off = (ratio > _TOO_SMALL and 1 - below < _SIGNIFICANCE) or (
            ratio < 1 / _TOO_LARGE and below < _SIGNIFICANCE
        )
        if not squares:
            found[f"repeats are equal in {name!r}"] = (
                f"all {repeats:,} gave the same value again, so they teach nothing and its errors are too "
                "small; give the solver {{ seed }} or $MPP_SEED, or remove the output from [noise]"
            )
        elif is_off and (noise.deviation or noise.output):
            said = f"{noise.deviation:g}" if noise.deviation else f"what {noise.output} gives"
            effect = "designs look surer than they are" if ratio > 1 else "the front is too cautious"
            found[f"noise contradicted in {name!r}"] = (
                f"{counted(repeats, 'repeat')} show a standard deviation of {ratio:.2g} times {said}, so "
                f'{effect}; set noise.{name} = "unknown" and resume, which judges the run again'
            )
    return found


def _repeated(
    problem: Problem, name: str, groups: Iterable[Sequence[Evaluation]]
) -> Iterator[tuple[Array, Array]]:
    """Yield each repeated design's values and their declared deviations, in the shape (results, items)."""
    noise = problem.noise[name]
    for group in (group for group in groups if len(group) > 1):
        values = [np.ravel(each.outputs[name]) for each in group]
        given = [np.ravel(e.outputs[noise.output] if noise.output else noise.deviation or 1) for e in group]
        is_regular = all(len({len(row) for row in rows}) == 1 for rows in (values, given))
        if is_regular and len(given[0]) in (1, len(values[0])) and np.min(given) > 0:
            shape = np.shape(values)
            yield np.array(values, dtype=float), np.broadcast_to(np.array(given, dtype=float), shape)


def doubtful_chances(
    problem: Problem, designs: Collection[Evaluation], confirmed: Mapping[int, Confirmation]
) -> dict[str, str]:
    """Return warnings of probabilities that are low, that samples refute, or that nothing vouches for."""
    refuted: dict[str, list[int]] = {}
    unsupported: dict[str, list[int]] = {}
    asked = {name: limit.probability for name, limit in problem.constraints.items() if limit.probability}
    for design in {design.id: design for design in designs}.values() if asked else ():
        counts = verdicts(problem, confirmed[design.id]) if design.id in confirmed else {}
        for name in asked:
            chance = least_chance(problem, name, design)
            if counts.get(name) == "refuted":
                refuted.setdefault(name, []).append(design.id)
            elif chance and not chance.supported and counts.get(name) != "confirmed":
                unsupported.setdefault(name, []).append(design.id)

    def described(ids: Mapping[str, list[int]]) -> str:
        parts = [
            f"{name} holds {asked_percent(asked[name])} of the time "
            f"in design{'s' * (len(each) > 1)} {listing(each, 5)}"
            for name, each in ids.items()
        ]
        return " or that ".join(parts[:3]) + (f", nor {len(parts) - 3} more such" if len(parts) > 3 else "")

    found = _often_broken(problem, designs)
    if refuted:
        found["probability refuted"] = (
            f"the samples of `mpp confirm` rule out that {described(refuted)}; don't build such a design, "
            "and extend the run, whose models learn from those samples"
        )
    if unsupported:
        name, ids = next(iter(unsupported.items()))
        found["probability unsupported"] = (
            "the results are too few, or too far from the deciding tail, to show that "
            f"{described(unsupported)}; `mpp confirm DIR {ids[0]} --samples N` counts how often it does, and "
            f"a proof takes {samples_needed(asked[name]):,} samples"
        )
    return found


def _often_broken(problem: Problem, designs: Collection[Evaluation]) -> dict[str, str]:
    """Warn of the design whose parts most often break a limit that asks for no probability."""
    free = [name for name, limit in problem.constraints.items() if problem.scatters and not limit.probability]
    chances = ((least_chance(problem, name, design), name, design.id) for design in designs for name in free)
    low = [(c.value, name, id) for c, name, id in chances if c and c.value < _USUALLY and not is_unknown(c)]
    if not low:
        return {}
    share, name, design_id = min(low)
    return {
        "parts break a limit": f"only about {percent(share)} of those built from design {design_id} keep "
        f"the limit on {name}; give it a `probability`, such as 0.99, and resume with more budget"
    }
