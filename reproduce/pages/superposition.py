"""The tables and the plot of docs/superposition.md."""

import torch
from matplotlib.figure import Figure
from measured import BASELINE, WIDTH, average, cells, column, large, percent, scientific

import qcnn_pl as qc
from qcnn_pl.core.draws import seeded
from qcnn_pl.experiments import load_experiment
from qcnn_pl.experiments.networks.build import build_network

MNIST_SHAPE, TEST_IMAGES = (1, 28, 28), 10_000
SIMULATORS = ("qcnn.qubit", "default.qubit", "lightning.qubit")
AXES = {"kernels": "kernels", "positions": "positions in the image", "patch": "entries in a patch"}
#: The method, the column and the style of each line.
LINES = {
    "Coherent, as run": ("coherent", "queries", {"marker": "o"}),
    "Coherent, amplified": ("coherent", "amplified", {"marker": "s"}),
    "Staged": ("staged", "queries", {"marker": "^"}),
    "Quantum-inspired": ("quantum-inspired", "queries", {"marker": "D"}),
    "Classical": ("classical", "queries", BASELINE),
    "Amplified at fixed η, any error": ("coherent at fixed η", "amplified", {"linestyle": ":"}),
}


def figure_superposition():
    figure = Figure(figsize=(WIDTH, 3.6))
    figure.suptitle("Queries that bring one feature map within 30% of the true one, emulated")
    axes = figure.subplots(1, len(AXES), sharey=True)
    for axis, (name, label) in zip(axes, AXES.items(), strict=True):
        for title, (method, key, style) in LINES.items():
            rows = cells("superposition-study", axis=name, method=method)
            axis.loglog(column(rows, "size"), column(rows, key), label=title, **style)
        axis.set(xlabel=label)
    axes[0].set(ylabel="queries for one image")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def image_mnist():
    for preset, sweep in (("image-mnist", "image-targets"), ("circuits-mnist", "circuits-targets")):
        rows = cells(sweep)
        yield {
            "Preset": f"`{preset}`",
            "Accuracy (%)": percent(rows),
            "Frozen": percent(rows, "frozen_test_accuracy"),
            "Dead": percent(rows, "dead_test_accuracy"),
            "Classical": percent(rows, "classical_test_accuracy"),
            "Shots": large(rows, "shots"),
            "Circuits": large(rows, "circuits"),
            "Qubits": rows[0]["wires"],
            "Two-qubit gates": large(rows, "two_qubit_gates"),
        }


def image_arithmetic():
    """It depends only on the shapes, so it is counted here."""
    experiment = load_experiment("image-mnist")
    batch = experiment.training.batch_size
    with seeded(0):
        network = build_network(experiment, MNIST_SHAPE, 10)
        cost = qc.estimate_cost(network, torch.rand(batch, *MNIST_SHAPE), torch.arange(batch) % 10)
    trained = batch * experiment.training.steps
    for label, kind in (("The classical network", "classical"), ("`image-mnist`", "angles")):
        forward, backward = (
            getattr(cost.total, f"{kind}_{way}") for way in ("forward", "backward")
        )
        yield {
            "Operations in the convolutions": label,
            "One image, forward": scientific(forward),
            "One image, backward": scientific(backward),
            "The whole run": scientific((trained + TEST_IMAGES) * forward + trained * backward),
        }


def image_digits():
    for backend in ("default.qubit", "emulator"):
        rows = cells("image-device", backend=backend)
        yield {
            "Backend": f"`{backend}`",
            "Accuracy (%)": percent(rows),
            "Test loss": f"{average(rows, 'test_loss'):.3f}",
            "Shots": large(rows, "shots"),
        }


def image_simulators():
    for row in cells("image-circuit"):
        ours, *others = times = [float(row[name]) for name in SIMULATORS]
        yield {
            "Qubits": row["qubits"],
            **{f"`{name}`": f"{ms:,.0f} ms" for name, ms in zip(SIMULATORS, times, strict=True)},
            "Against the next best": f"{min(others) / ours:.1f}×",
            "Our peak memory": f"{row['megabytes']} MB",
        }
