"""`make compare` gives honest intervals, and spends no time on a change that proposes the same designs."""

import numpy as np
import pytest

from benchmarks import compare


def test_the_interval_holds_the_true_difference_about_95_times_in_100():
    rng, spreads = np.random.default_rng(0), np.array([0.1, 0.3, 1.0, 0.2])[:, None]
    trials = [compare.mean_and_margin(0.5 + spreads * rng.standard_normal((4, 4))) for _ in range(600)]
    assert 0.91 < np.mean([abs(mean - 0.5) < margin for mean, margin in trials]) < 0.98


def test_a_loss_on_every_seed_is_called_worse():
    def run(score):
        return {"scores": [score, score], "seconds": 1}

    pairs = [(run(0.9), run(score)) for score in (0.8, 0.81, 0.79)]
    assert compare.row("truss", [pairs]).endswith("worse")
    assert compare.row("truss", [[pair[::-1] for pair in pairs]]).endswith("better")


@pytest.mark.slow
def test_identical_proposals_are_skipped_and_changed_ones_are_paired(tmp_path, monkeypatch):
    monkeypatch.setattr(compare, "CACHE", tmp_path / "cache")
    case, today = compare.Case("small", "truss", 4, 1, 2), compare.Code(tmp_path / "today", None)
    assert compare.paired_runs(today, today, case, 1) == []
    assert len(list(compare.CACHE.glob("*/*"))) == 1

    class Other:
        def runs(self, case, seeds):
            return [{"digest": seed} for seed in seeds]

    assert [new["digest"] for _, new in compare.paired_runs(today, Other(), case, 1)] == [1, 2]
