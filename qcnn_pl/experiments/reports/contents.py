"""What the report of a run or of a sweep shows, section by section."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from textwrap import shorten

import tomli_w
from torch import nn

from qcnn_pl.conversion.copies import copy_of, exact_copy, make_emulated
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, NoLawError
from qcnn_pl.core.ledger import track
from qcnn_pl.core.tables import Number
from qcnn_pl.experiments.files.experiment import Overrides, with_objects
from qcnn_pl.experiments.files.own_objects import MissingObjectError
from qcnn_pl.experiments.plots import feature_maps
from qcnn_pl.experiments.plots import runs as plots
from qcnn_pl.experiments.plots.runs import Panel, Series
from qcnn_pl.experiments.plots.style import MOST_SERIES, print_style
from qcnn_pl.experiments.reports.page import Row, Section, write_page
from qcnn_pl.experiments.scores import MEASURES, Outcome, Runs, backend_name, prefixed
from qcnn_pl.experiments.sweeps.folder import SweepFolder
from qcnn_pl.experiments.sweeps.results import Results, Setting, grouped
from qcnn_pl.experiments.training.inference import load_network
from qcnn_pl.experiments.training.runs import RUN_FORMAT, Folder, Run
from qcnn_pl.experiments.training.sources import load_run_data
from qcnn_pl.experiments.training.tasks import Task, task_of
from qcnn_pl.formats.storage import read_json
from qcnn_pl.formats.textfiles import user_path

_ON_EMULATOR = {"backend": "emulator", "training.device": "cpu", "training.test_shots": None}
_INPUTS_SCANNED, _DRAWS = 400, 5
_EPSILONS = (1.0, 0.3, 0.1, 0.03, 0.01)
_COMPANIONS = {
    "baseline": "The baseline is the same network, trained classically from the same start.",
    "frozen": "The frozen control keeps its kernels at their random start.",
    "dead": "The dead control trains on a device whose shots are coin flips.",
    "gaussian": "The Gaussian control has plain noise of the same size in place of shots.",
    "random": "The random control fits a linear model on untrained kernels, for the same bill.",
    "linear": "The linear control fits a linear model on the pixels, and takes no shot.",
}
_INTERVALS = (
    "Scores are means over seeds, on the test data unless they say otherwise, and ± is the 95% "
    "confidence interval of the mean. A difference from the classical baseline is taken seed by "
    "seed. Shots and gates are those of one whole run."
)
#: For a main measure, the one that gets a section of its own.
_SECOND = {"accuracy": "auc", "r2": "rmse"}
_MOST_DATA_SETS = 8


@print_style()
def report(
    folder: Folder,
    out: Folder | None = None,
    overrides: Overrides = None,
    *,
    model: nn.Module | None = None,
    data: object = None,
) -> Path:
    """Write the report of a run or a sweep. It takes no shot on any device.

    Args:
        folder: The run's or the sweep's folder.
        out: The folder for ``index.html``, the figures (PNG and PDF) and the tables (CSV and
            LaTeX). By default, ``folder/report``.
        overrides: For a run whose data have moved, ``{"data.source": ...}``.
        model: For a run of your own module, one of the same build. Without it, the report leaves
            out the figures that run the network again.
        data: Likewise, for a run of your own data.

    Returns:
        The path of the page.

    Raises:
        InputError: If the folder holds neither a sweep nor a finished run.

    >>> from qcnn_pl.experiments import report, train
    >>> quick = {"backend": "emulator", "training.steps": 2, "data.test_limit": 20}
    >>> report(train("digits", overrides=quick)["folder"]).name
    'index.html'
    """
    folder = user_path(folder)
    out = folder / "report" if out is None else user_path(out)
    sweep, run = SweepFolder(folder), Run(folder)
    if sweep.manifest_file.exists():
        results = sweep.load()
        return write_page(results.name, _sweep_sections(results), out)
    if not run.exists:
        raise InputError(f"{folder} holds neither a run nor a sweep.")
    with seeded(0):
        sections = _run_sections(run, with_objects(overrides, model, data))
    return write_page(run.experiment().name, sections, out)


def _run_sections(run: Run, overrides: Mapping[str, object]) -> list[Section]:
    summary, experiment = run.summary(), run.experiment().updated(overrides)
    own = Runs({0: summary | {"losses": run.losses()}})
    baseline = own.baseline
    # While a run is being extended, its baseline's folder may be ahead of its summary.
    if baseline.values("test_loss") and run.is_finished:
        baseline = Runs({0: {**run.baseline.summary(), "losses": run.baseline.losses()}})
    series = Series(", ".join(filter(None, [backend_name(summary), own.mark])), own, baseline)
    try:
        emulated = _emulated(run, overrides, series)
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
        row: Row = {"network": name, **_score_cells(runs, main)}
        row["95% interval"] = " to ".join(measure.text(end) for end in ends if end is not None)
        row |= _score_cells(runs, *MEASURES)
        row[f"validation {measure.heading}"] = runs.mean(main, "validation")
        row |= {key: Number(n) for key in ("steps", "seconds") for n in runs.values(key)}
        if row[measure.heading]:
            rows.append(row | cost_cells(runs))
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
    return Section("Result", f"{caption} {_controls_caption([own])}", rows=rows, warnings=warnings)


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


def _emulated(run: Run, overrides: Mapping[str, object], own: Series) -> list[Section]:
    """The sections that run the network again."""
    overrides = {**overrides, **_ON_EMULATOR}
    network = make_emulated(load_network(run.folder, overrides))
    experiment = run.experiment().updated(overrides)
    data = load_run_data(run, experiment, overrides)
    call = feature_maps.first_quantum_layer(network, data.test_images[:1])
    if call is None:
        return []
    caption = "Each panel adds an effect to the one before. A volume is shown by its middle slice."
    effects = Section("Quantum effects", caption, feature_maps.quantum_effects(call))
    if not data.outputs:  # Targets that are maps have no one score.
        return [effects]
    return [effects, _score_against_shots(task_of(experiment, network, data, loss=None), own)]


def _score_against_shots(task: Task, own: Series) -> Section:
    """Every estimator takes ε, so each layer keeps its own estimator and all its other options."""
    inputs = min(_INPUTS_SCANNED, task.size("test"))

    def outcome(model: nn.Module, draw: int) -> Outcome:
        with track(model) as ledger:
            measured = replace(task, network=model).test(inputs, draw)
        spent = {"shots": ledger.shots, "two_qubit_gates": ledger.two_qubit_gates}
        each = {unit: count / inputs for unit, count in spent.items() if count is not None}
        return measured | each | {"backend": "emulator", "emulated": True}

    exact = Runs({0: outcome(exact_copy(task.network), 0)})
    name, panel, rows = exact.main_measure, [], list[Row]()
    for epsilon in _EPSILONS:
        emulated = copy_of(task.network, backend="emulator", epsilon=epsilon)
        runs = Runs({draw: outcome(emulated, draw) for draw in range(_DRAWS)})
        panel.append(Series(f"ε = {epsilon:g}", runs, own.baseline))
        rows.append({"ε": Number(epsilon), **_score_cells(runs, name), **cost_cells(runs)})
    caption = (
        "The trained weights with every layer at the same ε, by emulation without device noise, "
        f"on up to {_INPUTS_SCANNED} test inputs. Bars and ± are 95% intervals over {_DRAWS} draws "
        "of the shots. Costs are for one input. The baseline was scored on all the test inputs."
    )
    figure = plots.score_against_cost([panel], "for one input", exact.values(f"test_{name}"))
    title = "Accuracy against shots" if name == "accuracy" else "Fit against shots"
    return Section(title, caption, figure, rows)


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
        | {"circuits": Number(entry["circuits"]), **cost_cells(Runs({0: entry}))}
        | {"queries": Number(entry["queries"]), "qubits": entry["wires"]}
        for entry in read_json(run.ledger_file, RUN_FORMAT, ["entries"])["entries"]
    ]


def _sweep_sections(results: Results) -> list[Section]:
    chosen, settings = panels(results, only_chosen=True), results.settings()
    which = "the chosen settings" if results.choices() else "the settings"
    bands = f"Up to {MOST_SERIES} of {which}, under their numbers."
    # Experiments with different tasks may share a sweep, and then each measure gets a section.
    mains = [setting.main_measure for setting in settings] or ["loss"]
    main, *others = dict.fromkeys([*mains, *(_SECOND[name] for name in mains if name in _SECOND)])

    def of_measure(title: str, preface: str, name: str, *beside: str) -> Section:
        shown = f"The figure shows {which}, up to {plots.MOST_ROWS} for each data set."
        figure = plots.scores(chosen, name)
        return Section(title, f"{preface} {shown}", figure, score_rows(results, name, *beside))

    preface = f"{results.tally()} {_INTERVALS} {_controls_caption(settings)}"
    beside = ["balanced_accuracy", "loss"] if main == "accuracy" else []
    return [
        Section(
            "Chosen settings",
            results.choose.description if results.choose else "",
            rows=chosen_rows(results, main, *others),
            warnings=results.doubts_about_choice(),
        ),
        Section(
            "Published results",
            "These figures were copied into the sweep's file, and not measured here.",
            rows=_published_rows(results),
        ),
        of_measure("Results", preface, main, *beside),
        Section(
            "Unfinished cells",
            "A cell that a budget stopped is scored as it stood, and marked wherever it appears.",
            rows=unfinished_rows(results),
        ),
        *(of_measure(MEASURES[name].name, "", name) for name in others),
        Section("Diagnosis", "For the first seed that has one.", warnings=_diagnoses(settings)),
        Section("ROC curves", bands, plots.roc_curves(chosen)),
        Section("Training curves", bands, plots.training_curves(chosen)),
        Section(
            "Accuracy against shots" if main == "accuracy" else "Fit against shots",
            f"Up to {plots.MOST_ROWS} settings, under their numbers in the tables.",
            plots.score_against_cost(panels(results, only_chosen=False)),
        ),
    ]


def panels(results: Results, only_chosen: bool) -> list[Panel]:
    """The settings as the figures show them, with a panel for each data set."""
    pairs, axes = [(each, each) for each in results.settings()], results.varying_axes()
    if only_chosen and (choices := results.choices()):
        pairs, axes = [(best, other or best) for best, other in choices], results.compared_axes()
    sources = [axis for axis in results.axes if axis == "data.source"]
    axes, shown = [axis for axis in axes if axis not in sources], []
    for setting, for_baseline in pairs:
        name = shorten(results.place_name(setting.place, axes), 56, placeholder=" …") or "QCNN"
        label = f"{setting.number}: {name}" + (f" ({setting.mark})" if setting.mark else "")
        data = "".join(results.named_values(setting.place, sources).values())
        shown.append(Series(label, setting, for_baseline.baseline, data))
    # Two experiment files may name different data, which then shows in the majority rate.
    by_data = grouped(shown, lambda each: (each.data, each.runs.guessing(each.runs.main_measure)))
    return [*by_data[:_MOST_DATA_SETS]]


def chosen_rows(results: Results, *names: str) -> list[Row]:
    """For each choice: the QCNN, its controls, and the baseline at its own best setting."""
    rows: list[tuple[Setting, Row]] = []
    for best, for_baseline in results.choices():
        baseline = (for_baseline or best).baseline
        row: Row = {"network": f"QCNN, {backend_name(best.first)}", **_score_cells(best, *names)}
        row |= {"majority (%)": _majority(best)} | _differences(best, baseline, *names)
        rows.append((best, row | cost_cells(best)))
        for label, control in best.controls.items():
            rows.append((best, {"network": label, **_score_cells(control, *names)}))
        if for_baseline is not None:
            rows.append((for_baseline, {"network": "baseline", **_score_cells(baseline, *names)}))
    return _under_settings(results, rows)


def score_rows(results: Results, name: str, *others: str) -> list[Row]:
    """One measure beside the baseline's and the controls', and then some others."""
    rows = []
    for setting in results.settings():
        row: Row = {"run on": backend_name(setting.first), "seeds": len(setting.by_seed)}
        row |= {"validation": setting.mean(name, "validation"), **_score_cells(setting, name)}
        row["baseline"] = setting.baseline.mean(name)
        row |= _differences(setting, setting.baseline, name)
        row |= {label: runs.mean(name) for label, runs in setting.controls.items()}
        row["majority (%)"] = _majority(setting) if name == "accuracy" else None
        if setting.mean(name):
            rows.append((setting, row | _score_cells(setting, *others) | cost_cells(setting)))
    return _under_settings(results, rows)


def unfinished_rows(results: Results) -> list[Row]:
    axes, rows = [*results.varying_axes(), "seed"], list[Row]()
    for cell in results.cells:
        if cell.state != "done":
            row = {"status": cell.state, "steps": cell.outcome.get("steps"), "error": cell.error}
            rows.append({**results.named_values(cell.place, axes, taken=row), **row})
    return rows


def _published_rows(results: Results) -> list[Row]:
    return [
        {"data": result.data, "method": result.name}
        | _score_cells(Runs({0: prefixed("test_", dict(result))}), "auc", "accuracy")
        | {"source": publication.source}
        for publication in results.published
        for result in publication.results
    ]


def _diagnoses(settings: list[Setting]) -> list[str]:
    return [
        f"Setting {each.number}, in {len(found)} of {len(each.by_seed)} seeds: {' '.join(found[0])}"
        for each in settings
        if (found := list(filter(None, each.values("diagnosis"))))
    ]


def _under_settings(results: Results, rows: list[tuple[Setting, Row]]) -> list[Row]:
    """Open each row with its setting's number, its budget's mark and its value on each axis."""
    axes, taken = results.varying_axes(), {"no.", "budget"}.union(*(row for _, row in rows))
    return [
        Row({"no.": each.number, "budget": each.mark})
        | results.named_values(each.place, axes, taken)
        | row
        for each, row in rows
    ]


def _differences(runs: Runs, baseline: Runs, *names: str) -> Row:
    found = {MEASURES[name]: runs.differences(f"test_{name}", baseline) for name in names}
    return {f"{each.name} − baseline": each.mean(found[each], sign="+") for each in found}


def _majority(setting: Setting) -> Number | None:
    return MEASURES["accuracy"].mean(setting.guessing("accuracy"))


def _score_cells(runs: Runs, *names: str) -> Row:
    return {MEASURES[name].heading: runs.mean(name) for name in names}


def cost_cells(runs: Runs) -> Row:
    """The mean cost. Shots never stand alone: a method that saves them may pay in gates."""
    shots, gates, seconds = map(runs.values, ("shots", "two_qubit_gates", "processor_seconds"))
    return {
        "shots": Number(fmean(shots)) if shots else None,
        "two-qubit gates": Number(fmean(gates)) if gates else "not counted" if shots else None,
        "processor seconds": Number(fmean(seconds)) if seconds else None,
    }


def _controls_caption(shown: Sequence[Runs]) -> str:
    """A sentence on the baseline, and on each control that these runs have."""
    names = {name for runs in shown for name in runs.first.get("controls") or ()}
    names |= {"baseline" for runs in shown if runs.baseline.values("test_loss")}
    return " ".join(sentence for name, sentence in _COMPANIONS.items() if name in names)
