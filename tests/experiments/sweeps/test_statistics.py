import numpy as np
import pytest
from scipy import stats

from qcnn_pl.experiments.scores import interval
from qcnn_pl.experiments.sweeps.results import Results, cells_at
from qcnn_pl.experiments.sweeps.sweep_file import Choose

SCORES = ("validation_accuracy", "test_accuracy")
SIGMAS, RATES, SEEDS = (1, 2), (0.1, 0.2, 0.3), range(4)


def random_results(seed):
    """A finished sweep of unrelated scores, and the scores by (sigma, rate, seed)."""
    rng = np.random.default_rng(seed)
    shape = (len(SIGMAS), len(RATES), len(SEEDS))
    scores = {who + score: rng.random(shape) for who in ("", "classical_") for score in SCORES}
    places, outcomes = {}, {}
    for index in np.ndindex(shape):
        sigma, rate, run = index
        places[str(index)] = {"sigma": SIGMAS[sigma], "rate": RATES[rate], "seed": run}
        places[str(index)]["backend"] = "emulator"
        outcomes[str(index)] = {name: values[index] for name, values in scores.items()}
    axes, choose = ["sigma", "rate", "seed", "backend"], Choose(over=["rate"])
    cells = cells_at(places)
    for cell in cells:
        cell.outcome = outcomes[cell.key]
    return Results(name="random", axes=axes, cells=cells, choose=choose), scores


def test_an_interval_holds_the_true_mean_19_times_in_20():
    trials = 1500
    samples = np.random.default_rng(0).normal(0.8, 0.05, (trials, 3))
    held = sum(abs(mean - 0.8) <= margin for mean, margin in map(interval, samples.tolist()))
    # Normal quantiles in place of Student's would hold it 81 times in 100.
    assert abs(held / trials - 0.95) < 5 * np.sqrt(0.95 * 0.05 / trials)


@pytest.mark.parametrize("seed", range(5))
def test_each_network_chooses_on_its_own_validation_mean_and_differences_are_paired(seed):
    results, scores = random_results(seed)
    assert len(results.choices()) == len(SIGMAS)
    for sigma, (best, baseline) in enumerate(results.choices()):
        ours = scores["validation_accuracy"][sigma].mean(axis=1).argmax()
        theirs = scores["classical_validation_accuracy"][sigma].mean(axis=1).argmax()
        assert (best.place["rate"], baseline.place["rate"]) == (RATES[ours], RATES[theirs])
        paired = stats.ttest_rel(
            scores["test_accuracy"][sigma, ours], scores["classical_test_accuracy"][sigma, theirs]
        )
        mean, margin = interval(best.differences("test_accuracy", baseline.baseline))
        assert (mean - margin, mean + margin) == pytest.approx(tuple(paired.confidence_interval()))
    assert sum(row["chosen"] for row in results.rows()) == len(SIGMAS) * len(SEEDS)


def test_a_setting_cannot_win_by_losing_a_seed():
    results, _ = random_results(0)
    winner = results.choices()[0][0]
    lost = next(cell for cell in results.cells if cell.setting == winner.number)
    lost.outcome, lost.error = {}, "diverged"
    assert results.choices()[0][0].place["rate"] != winner.place["rate"]
    assert f"took no part in the choice: {winner.number}." in results.doubts_about_choice()[0]


def test_keys_that_end_alike_keep_their_whole_names():
    place = {"layers.1.sigma": 1, "layers.2.sigma": 2, "data.source": "/data/cats.npz"}
    results = Results(name="", axes=list(place), cells=cells_at({"key": place}))
    assert results.place_name(place, list(place)) == (
        "layers.1.sigma=1, layers.2.sigma=2, data=cats.npz"
    )
