import numpy as np
import pytest
import trials


@pytest.mark.extended
@pytest.mark.parametrize(
    "seed", [*range(8), 57, 114, 190, 326, 483, 487, 579, 889, 1579, 1819, 2809, 1045, 1355, 2128]
)
def test_generated_problems_agree_with_highs(seed):
    verdicts = trials.run(seed)
    assert set(verdicts) <= {"right", "too close to call"}
    assert verdicts.count("right") >= 25


def test_the_judge_sees_weights_that_meet_the_totals_but_are_not_the_closest(monkeypatch):
    generate = trials.generate

    def with_another_distance(seed):
        trial = generate(seed)
        trial.df["s"] = np.random.default_rng(0).uniform(0.2, 5, len(trial.df))
        trial.options |= {"scale": "s", "on_infeasible": "skip"}
        return trial

    monkeypatch.setattr(trials, "generate", with_another_distance)
    assert "wrong weights: not the closest" in trials.run(0)
