from statistics import fmean, stdev

import mpmath
import pytest
import torch
from sklearn.metrics import roc_auc_score

import qcnn_pl as qc
from qcnn_pl.experiments import Dataset, evaluate, load_data, load_experiment, load_model, train
from qcnn_pl.experiments.costing import run_price
from qcnn_pl.experiments.scores import prefixed
from qcnn_pl.experiments.training import tasks
from qcnn_pl.experiments.training.runs import Run


def held_out_scores(logits, labels):
    data = Dataset(logits, labels, logits, labels, classes=list(map(str, range(len(logits.T)))))
    task = tasks.task_of(load_experiment(), torch.nn.Identity(), data, None)
    return prefixed("test_", task.measures(logits, labels)) | task.details(logits, labels)


def chance_of_ranking_right(scores, is_positive):
    """The AUC by its definition, over every pair of a positive and a negative."""
    differences = scores[is_positive, None] - scores[None, ~is_positive]
    return float(((differences.sign() + 1) / 2).mean())


@pytest.mark.parametrize("classes", [2, 3, 5])
def test_the_measures_equal_their_definitions(classes):
    labels = torch.multinomial(torch.arange(1.0, classes + 1), 300, replacement=True)
    logits = torch.randn(300, classes) + torch.eye(classes)[labels]
    scores, chances = held_out_scores(logits, labels), logits.double().softmax(dim=1)
    aucs = [chance_of_ranking_right(chances[:, c], labels == c) for c in range(classes)]
    recalls = [(logits.argmax(1)[labels == c] == c).double().mean() for c in range(classes)]
    assert scores["test_auc"] == pytest.approx(fmean(aucs))
    assert scores["test_balanced_accuracy"] == pytest.approx(fmean(recalls))
    assert scores["majority_accuracy"] == pytest.approx((labels == classes - 1).sum().item() / 300)
    assert [sum(row) for row in scores["confusion"]] == labels.bincount().tolist()
    areas = [float(torch.trapezoid(torch.tensor(curve), dx=0.01)) for curve in scores["roc"]]
    assert areas == pytest.approx(aucs, abs=0.01)


def test_a_class_without_test_images_is_left_out():
    logits = torch.tensor([[9.0, 0, 0], [0, 9, 0], [0, 0, 9]])
    scores = held_out_scores(logits, torch.tensor([0, 1, 1]))
    assert (scores["test_balanced_accuracy"], scores["roc"][2]) == (0.75, None)
    assert held_out_scores(logits, torch.tensor([1, 1, 1]))["test_auc"] is None


@pytest.mark.parametrize("offset", [20, 98, -800, 1e5])
def test_confident_answers_do_not_tie(offset):
    labels, margins = (torch.arange(20) >= 10).long(), torch.linspace(0, 2, 20) + offset
    scores = held_out_scores(torch.stack([0 * margins, margins], dim=1), labels)
    assert scores["test_auc"] == roc_auc_score(labels, margins) == 1
    assert [curve[1] for curve in scores["roc"]] == [1, 1]


@pytest.mark.parametrize("scale", [1e-3, 1, 100, 1000])
def test_the_auc_ranks_as_exact_probabilities_do_at_any_scale(scale):
    labels = torch.arange(30) % 3
    logits = scale * (torch.randn(30, 3) + torch.eye(3)[labels])
    with mpmath.workdps(5000):
        powers = [[mpmath.exp(logit) for logit in row] for row in logits.tolist()]
        exact = [[row[label] / sum(row) for row in powers] for label in range(3)]
        ranks = [[sorted(column).index(each) for each in column] for column in exact]
    expected = fmean(roc_auc_score(labels == label, ranks[label]) for label in range(3))
    assert held_out_scores(logits, labels)["test_auc"] == pytest.approx(expected, abs=1e-12)


def test_balanced_weights_give_each_class_half_of_the_loss(small):
    one_step = {"training.mode": "classical", "training.batch_size": 24, "training.steps": 1}
    one_step["training.learning_rate"] = 1e-12
    for folder, weights in (("balanced", "balanced"), ("listed", [1, 2])):
        train(small, folder, one_step | {"training.class_weights": weights})
    data = load_data("small.npz")
    logits = load_model("balanced")(data.train_images).detach()
    losses = torch.nn.functional.cross_entropy(logits, data.train_labels, reduction="none")
    expected = fmean(losses[data.train_labels == label].mean() for label in (0, 1))
    assert Run("balanced").losses() + Run("listed").losses() == pytest.approx([expected] * 2)
    assert expected != pytest.approx(losses.mean().item())
    with pytest.raises(qc.InputError, match=r"3 numbers.*2 classes"):
        train(small, "wrong", {"training.class_weights": [1, 2, 3]})
    with pytest.raises(qc.InputError, match=r"3 numbers.*2 classes"):
        run_price(small, {"training.class_weights": [1, 2, 3]})


def test_repeats_give_the_spread_over_shots(small):
    summary, once = train(small, "run"), evaluate("run")
    result = evaluate("run", repeats=4)
    losses = [draw["test_loss"] for draw in result["draws"]]
    assert losses[0] == summary["test_loss"]
    assert len(set(losses)) == 4
    assert (result["test_loss"], result["test_loss_std"]) == (fmean(losses), stdev(losses))
    assert result["shots"] == 4 * once["shots"]
    exact = {"layers.*.epsilon": None, "layers.*.sigma": None}
    assert evaluate("run", exact, repeats=2)["test_loss_std"] == 0
