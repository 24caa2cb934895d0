"""The sections of a run's report."""

from collections.abc import Mapping

import tomli_w
import torch
from sklearn.metrics import r2_score
from torch import nn

from qcnn_pl.conversion.copies import copy_of, exact_copy, make_emulated
from qcnn_pl.core.errors import NoLawError
from qcnn_pl.core.ledger import track
from qcnn_pl.core.tables import Number
from qcnn_pl.experiments.data import Dataset, spread
from qcnn_pl.experiments.files.own_objects import MissingObjectError
from qcnn_pl.experiments.plots import feature_maps
from qcnn_pl.experiments.plots import runs as plots
from qcnn_pl.experiments.plots.runs import Series
from qcnn_pl.experiments.reports.page import Row, Section, controls_caption, scores, spending
from qcnn_pl.experiments.scores import MEASURES, Outcome, Runs, backend_name
from qcnn_pl.experiments.training.inference import load_network
from qcnn_pl.experiments.training.runs import RUN_FORMAT, Run
from qcnn_pl.experiments.training.sources import load_run_data
from qcnn_pl.formats.storage import read_json

_ON_EMULATOR = {"backend": "emulator", "training.device": "cpu"}
_INPUTS_SCANNED, _DRAWS = 400, 5
_EPSILONS = (1.0, 0.3, 0.1, 0.03, 0.01)


def sections(run: Run, overrides: Mapping[str, object]) -> list[Section]:
    summary, experiment = run.summary(), run.experiment().updated(overrides)
    own = Runs({0: summary | {"losses": run.losses()}})
    baseline = own.baseline
    # While a run is being extended, its baseline's folder may be ahead of its summary.
    if baseline.values("test_loss") and run.is_finished:
        baseline = Runs({0: {**run.baseline.summary(), "losses": run.baseline.losses()}})
    series = Series(", ".join(filter(None, [backend_name(summary), own.mark])), own, baseline)
    try:
        network = make_emulated(load_network(run.folder, {**overrides, **_ON_EMULATOR}))
        data = load_run_data(run, experiment, overrides)
        emulated = _emulated(network, data, experiment.training.batch_size, series)
    except (MissingObjectError, NoLawError) as error:
        reason = f"The figures that run the network again are left out. {error}"
        emulated = [Section("Quantum effects", warnings=[reason])]
    versions = ", ".join(f"{name} {number}" for name, number in run.manifest["versions"].items())
    return [
        _result(series, run.is_finished),
        Section("Diagnosis", warnings=summary.get("diagnosis", [])),
        Section("Training curves", figure=plots.training_curves([[series]])),
        _signal_and_noise(summary.get("layers", [])),
        *emulated,
        Section("ROC curves", figure=plots.roc_curves([[series]])),
        *_answers(series, run),
        Section("Ledger", "Training, validation and the test together.", rows=_ledger_rows(run)),
        Section("Experiment", versions, listing=tomli_w.dumps(experiment.to_table())),
    ]


def _result(series: Series, is_finished: bool) -> Section:
    label, own, baseline, _ = series
    main, warnings = own.main_measure, []
    measure, rows = MEASURES[main], list[Row]()
    for name, runs in {label: own, "classical baseline": baseline, **own.controls}.items():
        ends = [runs.first.get(f"test_{main}_{end}") for end in ("low", "high")]
        row: Row = {"network": name, **scores(runs, main)}
        row["95% interval"] = " to ".join(measure.text(end) for end in ends if end is not None)
        row |= scores(runs, *MEASURES)
        row[f"validation {measure.heading}"] = runs.mean(f"validation_{main}")
        row |= {key: Number(n) for key in ("steps", "seconds") for n in runs.values(key)}
        if row[measure.heading]:
            rows.append(row | spending(runs))
    for score in own.guessing(main):
        rows.append({"network": measure.guess, measure.heading: measure.mean([score])})
    if own.mark:
        warnings.append(
            f"This run is {own.mark}: its budget allowed {own.first['steps']:,} steps. Every score "
            "and figure is of the weights as they stood then. Raise the budget, and resume."
        )
    if not is_finished:
        warnings.append(
            "This run has been extended, and the extension is unfinished. These are the results "
            "of the shorter run. Continue it with --resume."
        )
    caption = f"On {own.first['test_images']:,} test inputs, with one draw of the shots."
    return Section("Result", f"{caption} {controls_caption([own])}", rows=rows, warnings=warnings)


def _signal_and_noise(layers: list[Outcome]) -> Section:
    rows: list[Row] = [
        {"layer": layer["name"]}
        | {key: Number(layer[key]) for key in ("signal", "noise")}
        | {f"{key} (%)": Number(100 * layer[key], ".1f") for key in ("dead", "saturated")}
        for layer in layers
    ]
    caption = (
        "The signal is how much a layer's exact output varies from one input to another. The noise "
        "is how far its emulated output lies from the exact one."
    )
    return Section("Signal against noise", caption, rows=rows)


def _emulated(network: nn.Module, data: Dataset, batch_size: int, own: Series) -> list[Section]:
    """The sections that run the network again."""
    call = feature_maps.first_quantum_layer(network, data.test_images[:1])
    if call is None:
        return []
    caption = "Each panel adds an effect to the one before. A volume is shown by its middle slice."
    effects = Section("Quantum effects", caption, feature_maps.quantum_effects(call))
    if not {"confusion", "fit"} & own.runs.first.keys():  # Targets that are maps have no one score.
        return [effects]
    return [effects, _score_against_shots(network, data, batch_size, own.baseline)]


@torch.no_grad()
def _score_against_shots(network: nn.Module, data: Dataset, size: int, baseline: Runs) -> Section:
    """Every estimator takes ε, so each layer keeps its own estimator and all its other options."""
    chosen = spread(len(data.test_labels), _INPUTS_SCANNED)
    batches, labels = data.test_images[chosen].split(size), data.test_labels[chosen]
    name, shared = "r2", {"backend": "emulator", "emulated": True}
    if not data.targets:
        name, shared["majority_accuracy"] = "accuracy", int(labels.bincount().max()) / len(labels)

    def outcome(model: nn.Module) -> Outcome:
        with track(model) as ledger:
            outputs = torch.cat([model(batch.clone()) for batch in batches])
        if data.targets:
            score = float(r2_score(labels.numpy(), outputs.reshape(labels.shape).numpy(force=True)))
        else:
            score = int((outputs.argmax(dim=1) == labels).sum()) / len(labels)
        cost = {key: vars(ledger.total)[key] / len(labels) for key in ("shots", "two_qubit_gates")}
        return {**shared, **cost, f"test_{name}": score}

    panel, rows = [], list[Row]()
    for epsilon in _EPSILONS:
        emulated = copy_of(network, backend="emulator", epsilon=epsilon)
        runs = Runs({draw: outcome(emulated) for draw in range(_DRAWS)})
        panel.append(Series(f"ε = {epsilon:g}", runs, baseline))
        rows.append({"ε": Number(epsilon), **scores(runs, name), **spending(runs)})
    caption = (
        "The trained weights with every layer at the same ε, by emulation without device noise, "
        f"on up to {_INPUTS_SCANNED} test inputs. Bars and ± are 95% intervals over {_DRAWS} draws "
        "of the shots. Costs are for one input. The baseline was scored on all the test inputs."
    )
    exact = outcome(exact_copy(network))[f"test_{name}"]
    figure = plots.score_against_cost([panel], "for one input", [exact])
    return Section(f"{'Fit' if data.targets else 'Accuracy'} against shots", caption, figure, rows)


def _answers(series: Series, run: Run) -> list[Section]:
    """A regression's fit, or a classifier's confusion matrix."""
    summary, classes = series.runs.first, run.manifest["classes"]
    if "fit" in summary:
        numbered = [f"target {n}" for n, _ in enumerate(summary["fit"]["targets"][0], start=1)]
        targets = (run.manifest.get("preparation") or {}).get("targets") or numbered
        return [Section("Fit", "Predictions on test inputs.", plots.fit(series, targets))]
    if not (counts := summary.get("confusion")):
        return []
    rows: list[Row] = [
        {"class": name, "test inputs": sum(row), "found": row[index]}
        for index, (name, row) in enumerate(zip(classes, counts, strict=True))
    ]
    figure = plots.confusion_matrix(counts, classes, series.label)
    return [Section("Confusion matrix", figure=figure, rows=rows)]


def _ledger_rows(run: Run) -> list[Row]:
    return [
        {"layer": entry["layer"], "subroutine": entry["subroutine"], "backend": backend_name(entry)}
        | {"circuits": Number(entry["circuits"]), **spending(Runs({0: entry}))}
        | {"queries": Number(entry["queries"]), "qubits": entry["wires"]}
        for entry in read_json(run.ledger_file, RUN_FORMAT, ["entries"])["entries"]
    ]
