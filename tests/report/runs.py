"""Runs for the report's tests: a spherical front, with infeasible, failed and dominated designs."""

from dataclasses import replace

import numpy as np

from benchmarks.insight.samples import sampled
from mpp_dist.evaluation import Outcome, Trial, round_real
from mpp_dist.formats.pictures import content_hash
from mpp_dist.journal import records
from mpp_dist.journal.file import Journal
from mpp_dist.journal.pictures import PICTURES
from mpp_dist.journal.queues import Request, scatter_table
from mpp_dist.problem import Choice, Problem, Real
from tests.run.fabricate import fabricate

OBJECTIVES = ["mass", "stiffness", "cost", "drag", "noise", "heat"]


def problem(objectives, stress_limit=250):
    return Problem(
        variables={
            "height": {"min": 20, "max": 80, "unit": "mm"},
            "damping": {"min": 1e-4, "max": 1, "scale": "log"},
            "ribs": {"min": 0, "max": 6, "type": "integer"},
            "material": {"choices": ["steel", "aluminium"]},
        },
        objectives={
            name: "maximize" if name == "stiffness" else "minimize" for name in OBJECTIVES[:objectives]
        },
        constraints={"stress": {"max": stress_limit, "unit": "MPa"}},
        units={"mass": "kg"},
    )


def rows(objectives, count):
    """Designs above 74 mm fail, and those with damping above 0.1 break the stress limit of 250."""
    random = np.random.default_rng(1)
    for _ in range(count):
        height, damping = random.uniform(20, 80), random.random()
        design = {
            "height": round_real(height),
            "damping": round_real(10 ** (4 * damping - 4)),
            "ribs": int(random.integers(7)),
            "material": ["steel", "aluminium"][random.integers(2)],
        }
        ray = np.abs(random.normal(size=objectives))
        costs = ray / np.linalg.norm(ray) * (1 + random.random() / 2)
        outputs = {
            name: 10 - c if name == "stiffness" else c
            for name, c in zip(OBJECTIVES, costs.tolist(), strict=False)
        }
        failure = Outcome("failed", reason=f"negative volume in cell {int(height)}", log="checking the mesh")
        yield design, failure if height > 74 else outputs | {"stress": 100 + 200 * damping}


def bracket(directory, objectives=2, count=150, *, stress_limit=250, **options):
    return fabricate(directory, problem(objectives, stress_limit), rows(objectives, count), **options)


def pictured(directory, draw, objectives=2, count=12):
    """The bracket, with the pictures that `draw(id)` returns by name. No run has checked their content."""
    (directory / PICTURES).mkdir(parents=True)
    drawn = []
    for index, (design, outputs) in enumerate(rows(objectives, count)):
        if not isinstance(outputs, Outcome):
            files = {}
            for name, data in draw(index + 1).items():
                files[name] = content_hash(data) + name[-4:]
                (directory / PICTURES / files[name]).write_bytes(data)
            began = 1_700_000_000.0 + index // 2
            outputs = Outcome("ok", outputs, started=began, finished=began + 0.95, pictures=files)
        drawn.append((design, outputs))
    return fabricate(directory, problem(objectives), drawn)


def with_baseline(directory, *, baseline_fails=False):
    """A run whose best design, x = y = 1 at a cost of 2, lies on its limit. The baseline costs 4.5."""
    problem = Problem(
        dict.fromkeys("xy", Real(0.1, 2)),
        {"cost": "minimize"},
        {"load": {"min": 2}, "gap": {"max": 1.8}},
        formulas={"gap": "x - y"},
    )

    def simulate(design):
        return {"cost": design["x"] ** 2 + design["y"] ** 2, "load": design["x"] + design["y"]}

    baseline = {"x": 1.5, "y": 1.5}
    designs = [{"x": 1.0, "y": 1.0}, *(e.design for e in sampled(problem, simulate, 30, 1))]
    first = Outcome("failed", reason="diverged") if baseline_fails else simulate(baseline)
    return fabricate(
        directory, problem, [(baseline, first), *((d, simulate(d)) for d in designs)], baseline=baseline
    )


def extended(directory, trials, simulate, *first):
    """Add the `first` records and these trials to a run. A coarse trial takes 0.3 of a fine one's time."""
    journal = Journal(directory)
    done = sum(record["type"] == "outcome" for record in journal.read())
    for record in first:
        journal.append(record)
    for heard, trial in enumerate(trials, done):
        seconds, cost = (3, 0.1) if trial.fidelity == "rough" else (10, 1)
        began = 1_700_000_000.0 + 5 * heard
        outcome = Outcome("ok", simulate(trial), started=began, finished=began + seconds, cost=cost)
        journal.append(
            records.step_record(replace(trial, id=heard + 1), None, heard=heard, queued=bool(trial.confirms))
        )
        journal.append(records.outcome_record(heard + 1, outcome))
    journal.sync()
    journal.close()
    return directory


def confirming(problem, trials):
    """Return the record by which `mpp confirm` asks for the last of these trials."""
    requests = [Request(each.design, confirms=each.confirms) for each in trials if each.confirms]
    return records.add_record([], requests, 40, scatter=scatter_table(problem))


def beam_problem(objectives=("mass", "sag"), *, scatter=None, probability=None, **tables):
    return Problem(
        {
            "width": Real(15, 40, unit="mm", scatter=scatter),
            "height": Real(20, 60, unit="mm", scatter=scatter),
        },
        dict.fromkeys(objectives, "minimize"),
        {"stress": {"max": 120, "unit": "MPa", "probability": probability}},
        units={"mass": "kg", "sag": "mm"},
        **tables,
    )


def beam(design):
    width, height, load = design["width"], design["height"], design.get("load", 2000)
    stress = 2000 * load / (width * height**2)
    return {"mass": width * height / 200, "sag": stress / height, "stress": stress}


def beams(count):
    sizes = np.random.default_rng(1).uniform([15, 20], [40, 60], (count, 2)).round(2)
    return [dict(zip(("width", "height"), each, strict=True)) for each in sizes.tolist()]


def noisy(directory, objectives=("mass", "sag")):
    """Sag and stress are noisy. Design 1 is repeated as 31, and confirmed by 32 to 34."""
    random, designs = np.random.default_rng(2), [{"width": 16.0, "height": 55.0}, *beams(29)]

    def simulate(trial):
        true = beam(trial.design)
        return true | {
            "sag": true["sag"] + random.normal(0, 0.3),
            "stress": true["stress"] + random.normal(0, 8),
        }

    problem = beam_problem(objectives, noise={"sag": 0.3, "stress": 8})
    trials = [Trial(0, design) for design in [*designs, designs[0]]] + [Trial(0, designs[0], confirms=1)] * 3
    return extended(
        fabricate(directory, problem, [], budget=40, state=None),
        trials,
        simulate,
        confirming(problem, trials),
    )


def scattered(directory, probability=0.99):
    """The load's scatter matters most. Designs 25 to 36 are scattered copies that confirm design 1."""
    uncertain = {"load": {"mean": 2000, "scatter": "10%", "unit": "N"}}
    problem = beam_problem(scatter=0.2, probability=probability, uncertain=uncertain)
    designs = [each | {"load": 2000.0} for each in [{"width": 15.0, "height": 56.0}, *beams(23)]]
    draws = np.random.default_rng(3).normal([15, 56, 2000], [0.2, 0.2, 200], (12, 3)).round(3)
    copies = [Trial(0, dict(zip(designs[0], draw, strict=True)), confirms=1) for draw in draws.tolist()]
    run = fabricate(directory, problem, [], budget=40, state=None)
    return extended(
        run,
        [*(Trial(0, each) for each in designs), *copies],
        lambda trial: beam(trial.design),
        confirming(problem, copies),
    )


def two_levels(directory, fine=8):
    """Designs 1 to 30 are coarse, and look better than fine ones. The first few are then simulated finely."""
    levels = {"rough": {"cost": 0.1, "mesh": 8}, "fine": {"mesh": 2}}
    problem = beam_problem(fidelities=levels, gradients={"sag": "d_sag"})

    def simulate(trial):
        factor = 0.7 if trial.fidelity == "rough" else 1
        return {name: factor * value for name, value in beam(trial.design).items()} | {
            "d_sag": [0.123456, 1.0]
        }

    trials = [Trial(0, each, "rough") for each in beams(30)] + [
        Trial(0, each, "fine") for each in beams(fine)
    ]
    return extended(fabricate(directory, problem, [], budget=40, state=None), trials, simulate)


def wing(directory):
    """A list of 40 items with a long name, a catalogue, a `when`, long titles, and design 1 as baseline."""
    materials = [
        {"name": "steel", "density": 7.85, "grade": "S355"},
        {"name": "aluminium", "density": 2.7, "grade": "<b>7075</b>"},
    ]
    mass = "structural mass of the whole outer wing box with its ribs and fasteners"
    problem = Problem(
        {
            "skin_thickness_of_the_upper_panel": Real(1, 9, count=40, unit="mm"),
            "span": Real(8, 12, unit="m"),
            "material": Choice(catalogue=materials, key="name"),
            "stringers": {"min": 2, "max": 6, "type": "integer", "when": {"material": "steel"}},
        },
        {mass: "minimize", "deflection at the tip under the worst gust of the envelope": "minimize"},
        {"stress": {"max": 300, "count": 12, "unit": "MPa"}},
    )
    baseline = dict(zip(problem.variables, ([5.0] * 40, 10.0, "steel", 4), strict=True))
    rows = [baseline]
    for share in np.linspace(0, 1, 24).tolist():
        skin = (1 + (3 + 5 * share) * np.linspace(1, 0, 40) ** 2).round(3).tolist()
        rows.append(dict(zip(baseline, (skin, round(8 + 4 * share, 2), "aluminium", 2), strict=True)))

    def simulate(design):
        skin, span, *_ = design.values()
        objectives = dict(zip(problem.objectives, (sum(skin), 100 * span / skin[0] ** 2), strict=True))
        return objectives | {"stress": [(1300 - 90 * place) / skin[2 * place] for place in range(12)]}

    return fabricate(directory, problem, [(each, simulate(each)) for each in rows], baseline=baseline)
