"""The ablation takes each part out, and tells apart the effects of parts that were taken out together."""

from contextlib import nullcontext

import numpy as np
import pytest

from benchmarks.guided import large_ablation, small_ablation
from benchmarks.guided.ablation import WHOLE, Ablation, Part
from benchmarks.guided.problems import MAIN

LOSSES = {"a": 0.3, "b": 0.0, "c": -0.1, "d": 0.05, "e": 0.2, "f": 0.0, "rare": 0.15}


def made_up(noise, seed=0):
    """Return an ablation whose parts earn `LOSSES`, beside one whose effect differs widely by problem."""
    rng = np.random.default_rng(seed)
    parts = [Part(name, name, nullcontext, MAIN[:4] if name == "rare" else MAIN) for name in LOSSES]
    parts.append(Part("wild", "wild", nullcontext, MAIN, alone=True))
    ablation = Ablation("made-up", "made up", None, 100, search=None, parts=parts)
    for place, task in enumerate(MAIN):
        losses = LOSSES | {"wild": 10.0 * place}
        for run_seed in ablation.seeds:
            usual, record = rng.normal(), {}
            for lacking in ablation.planned(task, run_seed):
                score = usual - sum(losses[part.name] for part in lacking) + noise * rng.normal()
                record[" ".join(part.name for part in lacking) or WHOLE] = {"scores": [score]}
            ablation.records[f"{task.name} {run_seed}"] = record
    return ablation


def loss(scores):
    return -scores[-1]


def test_without_noise_each_effect_is_found_exactly():
    ablation = made_up(noise=0)
    found = {part.name: ablation.effect(part, loss).change for part in ablation.parts}
    assert found == pytest.approx(LOSSES | {"wild": 10.0 * (len(MAIN) - 1) / 2}, abs=1e-9)


def test_the_standard_error_is_about_the_real_one():
    effects = [(ablation := made_up(0.2, seed)).effect(ablation.parts[0], loss) for seed in range(40)]
    real = np.sqrt(np.mean([(effect.change - LOSSES["a"]) ** 2 for effect in effects]))
    assert 0.7 < np.mean([effect.error for effect in effects]) / real < 1.4


@pytest.mark.parametrize(
    "ablation", small_ablation.ABLATIONS + large_ablation.ABLATIONS, ids=lambda a: a.name
)
def test_each_part_exists_and_is_missing_from_one_run(ablation):
    for part in ablation.parts:
        with part.remove():
            runs = [run for run in ablation.planned(part.tasks[0], 11) if part in run]
        assert len(runs) == 1
        assert not part.alone or runs == [[part]]
