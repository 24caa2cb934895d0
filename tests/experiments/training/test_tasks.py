"""Regression, and a user's own loss."""

import numpy as np
import pytest
import torch
from sklearn.metrics import mean_squared_error, r2_score
from torch import nn

import qcnn_pl as qc
from qcnn_pl.experiments import evaluate, load_data, load_model, plan, predict, report, train
from qcnn_pl.experiments.training.runs import Run

REGRESSION = {"training.task": "regression"}
EXACT = {"training.mode": "classical"}


def brightness(count=120):
    images = torch.rand(count, 1, 4, 4) * torch.rand(count, 1, 1, 1)
    return images.numpy(), images.mean(dim=(1, 2, 3)).numpy()


def dense_maps(channels):
    conv = qc.QuantumConv2d(1, 4, 1, shots=1000, sigma=None, backend="emulator")
    last = qc.QuantumConv2d(4, channels, 1, shots=1000, signed=True, backend="emulator")
    return nn.Sequential(conv, last)


def test_a_regression_learns_and_its_scores_are_scikit_learns(small):
    images, targets = brightness()
    np.savez("data.npz", x=images, y=5000 + 300 * targets)
    changes = {"data.source": "data.npz", "training.baseline": True, "training.epochs": 4}
    summary = train(small, "run", REGRESSION | changes | {"training.controls": ["frozen"]})
    truth, predicted = summary["fit"]["targets"], summary["fit"]["predictions"]
    assert summary["test_r2"] == pytest.approx(r2_score(truth, predicted))
    assert summary["test_rmse"] ** 2 == pytest.approx(mean_squared_error(truth, predicted))
    assert min(summary["test_r2"], summary["classical_test_r2"]) > 0.6
    assert "test_r2" in summary["controls"]["frozen"]
    assert "test_accuracy" not in summary
    assert evaluate("run")["test_r2"] == summary["test_r2"]
    rows = predict("run/classical", "data.npz")
    assert r2_score(5000 + 300 * targets, [row["predicted_target"] for row in rows]) > 0.6


def test_the_units_of_each_target_do_not_change_what_is_learnt(small):
    images, targets = brightness()
    both = np.stack([targets, images[:, 0, 0, 0]], axis=1)
    changes = REGRESSION | EXACT | {"training.optimizer": "sgd"}
    plain = train(small, "plain", changes, data=(images, both))
    scaled = train(small, "scaled", changes, data=(images, both * [1e6, 1e-3] + [-1e6, 0]))
    assert scaled["test_r2"] == pytest.approx(plain["test_r2"], abs=1e-3)


def test_a_failed_regression_is_diagnosed_and_keeps_its_best_r2(small):
    images, targets = brightness()
    changes = {"training.keep_best": True, "training.monitor": "r2", "training.baseline": True}
    changes |= REGRESSION | {"data.validation_fraction": 0.2}
    summary = train(small, "run", changes, data=(images, np.roll(targets, 1)))
    assert summary["validation_r2"] == max(record["r2"] for record in summary["validation"])
    assert "guessing the mean" in summary["diagnosis"][0]


def test_targets_that_do_not_vary_have_no_r2_to_report_or_to_monitor(small):
    images, targets = brightness(48)
    constant = np.full(7, 1e9 + 0.1)  # Its mean over seven is not quite itself.
    held_out = (images[24:31], constant), (images[31:38], constant)
    data = ((images[:24], 1e9 + targets[:24].astype(float)), *held_out)
    summary = train(small, "run", REGRESSION | {"training.controls": ["linear"]}, data=data)
    assert (summary["test_r2"], summary["validation_r2"]) == (None, None)
    assert "test_r2" not in summary["controls"]["linear"]
    assert summary["controls"]["linear"]["test_rmse"] < 1  # In float32, 1e9 is rounded to 64s.
    monitored = REGRESSION | {"training.monitor": "r2", "training.keep_best": True}
    with pytest.raises(qc.InputError, match="'r2' is undefined"):
        train(small, "monitored", monitored, data=data)


def test_your_own_loss_is_trained_and_reported_and_cannot_change_on_resuming(small):
    smooth = nn.CrossEntropyLoss(label_smoothing=0.3)
    summary = train(small, "run", EXACT | {"training.batch_size": 5}, loss=smooth)
    data = load_data("small.npz")
    expected = smooth(load_model("run")(data.test_images), data.test_labels)
    assert summary["test_loss"] == pytest.approx(expected.item())
    assert "test_accuracy" in summary
    train(small, "plain", EXACT | {"training.batch_size": 5})
    assert Run("run").losses()[1] != Run("plain").losses()[1]

    with pytest.raises(qc.InputError, match="pass it again as loss="):
        evaluate("run")
    with pytest.raises(qc.InputError, match="loss was"):
        train(out="run", loss=nn.CrossEntropyLoss(label_smoothing=0.2), resume=True)
    again = nn.CrossEntropyLoss(label_smoothing=0.3)
    assert train(None, "run", {"training.epochs": 3}, loss=again, resume=True)["steps"] == 15


def test_a_segmentation_learns_and_an_augmentation_keeps_masks_with_their_images(small):
    class Shuffled:
        rng = np.random.default_rng(0)

        def __len__(self):
            return 60

        def __getitem__(self, index):
            mask = self.rng.integers(2, size=(4, 4))
            return np.float32(2 * mask[None] - 1), mask

    longer = {"training.epochs": 5, "training.baseline": True}
    summary = train(
        small, "run", longer, model=dense_maps(2), data=Shuffled(), loss=nn.CrossEntropyLoss()
    )
    assert summary["test_pixel_accuracy"] > 0.95
    assert summary["classical_test_pixel_accuracy"] == 1


def test_maps_are_scored_in_batches_as_if_they_were_whole(small):
    clean = torch.rand(43, 1, 4, 4) + torch.arange(43).view(-1, 1, 1, 1) / 43
    noisy, model = clean + 0.1 * torch.randn_like(clean), dense_maps(1)
    data = (noisy[::2], clean[::2]), (noisy[1::2], clean[1::2])
    summary = train(small, "run", REGRESSION | EXACT, model=model, data=data)
    outputs = qc.to_classical(model)(noisy[1::2]).detach().flatten()
    expected = r2_score(clean[1::2].flatten().numpy(), outputs.numpy())
    assert summary["test_r2"] == pytest.approx(expected, rel=1e-4)
    other = evaluate("run", model=model, data=data, loss=nn.functional.l1_loss)
    assert other["test_loss"] == pytest.approx((outputs - clean[1::2].flatten()).abs().mean())


@pytest.mark.parametrize(
    ("overrides", "arguments", "message"),
    [
        ({"training.monitor": "r2"}, {}, "scored by accuracy"),
        (REGRESSION | {"training.class_weights": "balanced"}, {}, "cross-entropy"),
        ({"training.loss": "mse"}, {}, "passed from Python"),
        ({}, {"loss": nn.MSELoss}, r"MSELoss\(\)"),
        ({}, {"loss": nn.CrossEntropyLoss(reduction="none")}, "one number"),
        ({}, {"loss": nn.BCELoss()}, r"fails on float32 of shape \[12, 2\] and int64"),
        ({}, {"loss": lambda outputs, targets: outputs.detach().sum()}, "no gradient"),
        (REGRESSION, {"model": dense_maps(1)}, r"shape \[12, 1\]"),
    ],
)
def test_what_cannot_work_is_refused(small, overrides, arguments, message):
    with pytest.raises(qc.InputError, match=message):
        train(small, "run", overrides, **arguments)


@pytest.mark.slow
def test_every_task_has_a_plan_and_a_report(small):
    images, targets = brightness(60)
    masks = (images[:, 0] > 0.2).astype(int)
    for changes, objects in [
        (REGRESSION, {"data": (images, targets)}),
        (REGRESSION, {"data": (images, images), "model": dense_maps(1)}),
        ({}, {"data": (images, masks), "model": dense_maps(2), "loss": nn.CrossEntropyLoss()}),
    ]:
        changes = changes | {"training.baseline": True, "data.validation_fraction": 0.2}
        found = plan(small, 10**6, changes, **objects)
        summary = train(found.experiment)
        assert summary["shots"] <= 10**6
        objects.pop("loss", None)
        assert "Training curves" in report(summary["folder"], **objects).read_text()
