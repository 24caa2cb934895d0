"""The tables and the plot of docs/economy.md."""

import numpy as np
from matplotlib.figure import Figure
from measured import BASELINE, WIDTH, average, cells, column, large, percent, scientific

#: The accuracy at which the recipes' costs are compared.
LEVEL = 0.953


def economy_runs(frozen):
    return cells("economy-targets", experiment="economy-mnist", freeze_kernels=frozen)


def beside_controls(label, rows, dead=None, frozen=None):
    """A control is among the run's own columns, unless it has rows of its own."""
    has_twin = rows[0]["classical_test_accuracy"]
    return {
        "Recipe": label,
        "Accuracy (%)": percent(rows),
        "Dead": percent(dead) if dead else percent(rows, "dead_test_accuracy"),
        "Frozen": percent(frozen) if frozen else percent(rows, "frozen_test_accuracy"),
        "Classical": percent(rows, "classical_test_accuracy") if has_twin else "",
        "Shots": large(rows, "shots"),
        "Qubits": rows[0]["wires"],
        "Two-qubit gates": large(rows, "two_qubit_gates"),
    }


def all_products():
    yield beside_controls("`circuits-mnist`", cells("circuits-targets"))
    yield beside_controls("`circuits-tiles`", cells("tiles-targets"))


def recipes():
    controls = cells("economy-dead"), economy_runs(frozen=True)
    yield beside_controls("`economy-mnist`", economy_runs(frozen=False), *controls)
    on_device = cells("economy-circuits")
    yield {
        "Recipe": "The same through `default.qubit`",
        "Accuracy (%)": percent(on_device),
        "Shots": large(on_device, "shots"),
    }


def digits():
    for label, sweep, device in (
        ("`economy-digits`", "economy-demo", "default.qubit"),
        ("Every product, `tile=8`", "tiles-device", "qcnn.qubit"),
    ):
        yield beside_controls(label, cells(sweep, backend="emulator"))
        yield beside_controls(f"The same through `{device}`", cells(sweep, backend=device))


def arithmetic():
    kinds = {"Weighing tiles": "tiles", "Centring": "centring", "Gradients' products": "gradients"}
    for row in cells("arithmetic"):
        shares = {name: int(row[key]) / int(row["classical"]) for name, key in kinds.items()}
        yield {"Recipe": f"`{row['experiment']}`"} | {
            name: f"{share:.1%}" if share else "none" for name, share in shares.items()
        }


def lever_runs():
    """The runs of each recipe in economy-levers.toml, in order of their shots."""
    plain = {"experiment": "economy-hadamard"}
    matrix = {**plain, "estimator": "matrix"}
    economy = {"experiment": "economy-mnist"}
    wanted = {
        "Hadamard test, tuned": {**plain, "estimator": "hadamard"},
        "+ matrix estimator": {**matrix, "centre": False},
        "+ centring": {**matrix, "centre": True, "allocation": "uniform"},
        "+ allocation by norm": {**matrix, "allocation": "norm"},
        "+ interference readout": {**economy, "estimator": "matrix"},
        "All but the matrix estimator": {**economy, "estimator": "hadamard"},
    }
    return {
        name: sorted(cells("economy-levers", **values), key=lambda row: int(row["shots"]))
        for name, values in wanted.items()
    }


def cost_at(rows, key, accuracy):
    """The shots or gates of a whole run that reaches this accuracy, interpolated in log scale."""
    accuracies = column(rows, "test_accuracy")
    if accuracies != sorted(accuracies) or not accuracies[0] <= accuracy <= accuracies[-1]:
        raise SystemExit(f"The accuracies {accuracies} do not rise through {accuracy}. Widen them.")
    return float(np.exp(np.interp(accuracy, accuracies, np.log(column(rows, key)))))


def levers():
    for name, rows in lever_runs().items():
        yield {
            "Recipe": name,
            "Shots": scientific(cost_at(rows, "shots", LEVEL), 2),
            "Two-qubit gates": scientific(cost_at(rows, "two_qubit_gates", LEVEL), 2),
        }


def estimators():
    for row in cells("economy-queries"):
        yield {
            "Estimator": f"`{row['estimator']}`",
            "Error of the cosine": f"{float(row['error']):.2g}",
            "Shots": f"{float(row['shots']):,.0f}",
            "Queries": f"{float(row['queries']):,.0f}",
            "Two-qubit gates": scientific(row["gates"], 2),
        }


def figure_economy():
    figure = Figure(figsize=(WIDTH, 4.4))
    figure.suptitle("The paper's network on MNIST, emulated: what an accuracy costs")
    axes = figure.subplots(1, 2, sharey=True)
    baseline = 100 * average(economy_runs(frozen=False), "classical_test_accuracy")
    paper = cells("mnist-circuits", backend="emulator")
    for axis, key in zip(axes, ("shots", "two_qubit_gates"), strict=True):
        for (name, rows), marker in zip(lever_runs().items(), "os^Dv<", strict=True):
            accuracies = 100 * np.array(column(rows, "test_accuracy"))
            axis.semilogx(column(rows, key), accuracies, marker=marker, label=name)
        accuracy = 100 * average(paper, "test_accuracy")
        axis.semilogx(average(paper, key), accuracy, "k*", ms=8, label="Hadamard test, ε = 0.01")
        axis.axhline(baseline, label="Classical baseline", **BASELINE)
    axes[0].set(xlabel="shots, training and test", ylabel="test accuracy (%)")
    axes[1].set(xlabel="two-qubit gates")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
