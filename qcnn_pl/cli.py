"""The ``qcnn-pl`` command: parse, call, print."""

import json
import sys
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from qcnn_pl import __version__, experiments
from qcnn_pl.backends import registry
from qcnn_pl.errors import InputError, QcnnError
from qcnn_pl.experiments import figures, storage
from qcnn_pl.experiments.costing import experiment_cost
from qcnn_pl.experiments.sweeps import sweep_folder
from qcnn_pl.tables import aligned

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
devices = typer.Typer(no_args_is_help=True, help="List and check backends.")
app.add_typer(devices, name="devices")

RunFolder = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
Backend = Annotated[str | None, Option(help="A profile, a PennyLane device or a TOML file.")]
Data = Annotated[str | None, Option(help="digits, mnist, fashion-mnist, or a path.")]
Seed = Annotated[int | None, Option(help="Decides the weights, the batches and the shots.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Any key of an experiment file: quantum.sigma=1."),
]
Estimator = Annotated[str | None, Option(help="hadamard, amplitude, mle or l2_sampling.")]
Epsilon = Annotated[str | None, Option(metavar="NUMBER|off", help="ε on every layer.")]
Shots = Annotated[int | None, Option(help="Shots per inner product, in place of ε.")]
Sigma = Annotated[str | None, Option(metavar="NUMBER|off", help="σ on every layer.")]
Delta = Annotated[str | None, Option(metavar="NUMBER|off", help="δ on every layer.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]

_KEYS = {
    "data": "data.source",
    "epochs": "training.epochs",
    "max_shots": "training.max_shots",
    **{name: f"layers.*.{name}" for name in ("estimator", "epsilon", "shots", "sigma", "delta")},
}


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks the paper's symbols must not end a run.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app()
    except QcnnError as error:
        sys.exit(f"Error: {error}")


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
) -> None:
    """Train quantum convolutional networks through real shots."""
    if version:
        print(__version__)
        raise typer.Exit


@app.command()
def train(
    experiment: Annotated[
        str | None,
        Argument(help="digits (the default), paper-mnist, fashion-mnist, or a TOML file."),
    ] = None,
    backend: Backend = None,
    data: Data = None,
    epochs: Annotated[int | None, Option(help="Passes over the training images.")] = None,
    seed: Seed = None,
    out: Annotated[
        Path | None, Option(help="The run folder; by default a new one in runs/.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    max_shots: Annotated[int | None, Option(help="Stop before this many shots are passed.")] = None,
    estimator: Estimator = None,
    epsilon: Epsilon = None,
    shots: Shots = None,
    sigma: Sigma = None,
    delta: Delta = None,
    assignments: Assignments = None,
) -> None:
    """Train a network, and its classical twin."""
    overrides = _overrides(
        assignments, backend=backend, data=data, epochs=epochs, seed=seed, max_shots=max_shots
    )
    overrides |= _precision(
        estimator=estimator, epsilon=epsilon, shots=shots, sigma=sigma, delta=delta
    )
    summary = experiments.train(
        experiment, out, overrides, resume=resume, overwrite=overwrite, progress=True
    )
    if summary["stopped_by_budget"]:
        print(
            f"The shot budget stopped training after {summary['steps']} steps. "
            "To go on, add --resume and a larger --max-shots."
        )
    _print_result(summary)
    print(f"Saved in {summary['folder']}")


@app.command()
def evaluate(
    run: RunFolder,
    backend: Backend = None,
    data: Data = None,
    seed: Seed = None,
    estimator: Estimator = None,
    epsilon: Epsilon = None,
    shots: Shots = None,
    sigma: Sigma = None,
    assignments: Assignments = None,
    as_json: AsJson = False,
) -> None:
    """Measure saved weights on held-out data, on any backend and at any precision."""
    overrides = _overrides(assignments, backend=backend, data=data, seed=seed)
    overrides |= _precision(estimator=estimator, epsilon=epsilon, shots=shots, sigma=sigma)
    result = experiments.evaluate(run, overrides)
    if as_json:
        print(json.dumps(result))
    else:
        _print_result(result)


@app.command()
def predict(
    run: RunFolder,
    files: Annotated[list[Path], Argument(help="Image files.")],
    backend: Backend = None,
    seed: Seed = None,
    assignments: Assignments = None,
) -> None:
    """Label image files, and print the labels as CSV."""
    rows = experiments.predict(run, files, _overrides(assignments, backend=backend, seed=seed))
    print(storage.csv_text(rows), end="")


@app.command()
def sweep(
    file: Annotated[Path, Argument(help="A sweep file.")],
    out: Annotated[Path | None, Option(help="The sweep's folder; by default in runs/.")] = None,
    workers: Annotated[int | None, Option(help="Local processes; by default one a core.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    data: Data = None,
    assignments: Assignments = None,
) -> None:
    """Run a grid of experiments. Run it again to finish what is left."""
    overrides = _overrides(assignments, data=data)
    rows = experiments.sweep(
        file, out, overrides, workers=workers, scheduler=scheduler, progress=True
    )
    results = sweep_folder(file, out) / "results.csv"
    if failed := sum(row["status"] == "failed" for row in rows):
        raise QcnnError(f"{failed} of {len(rows)} cells failed. {results} has the reasons.")
    print(f"Saved {results}")


@app.command()
def report(
    folder: Annotated[Path, Argument(help="A run's or a sweep's folder.")],
    out: Annotated[Path | None, Option(help="Where to write; by default FOLDER/report.")] = None,
    data: Data = None,
) -> None:
    """Write one HTML page, and its figures as files."""
    print(f"Saved {experiments.report(folder, out, _overrides(None, data=data))}")


@app.command()
def cost(
    source: Annotated[
        str, Argument(help="A run folder, or an experiment, which is priced before training.")
    ] = "digits",
    data: Data = None,
    assignments: Assignments = None,
    as_json: AsJson = False,
    plot: Annotated[Path | None, Option(help="Save the crossover plot as PNG or PDF.")] = None,
) -> None:
    """Say what one batch would cost on a quantum computer. It runs no circuit."""
    render = figures.pdf if plot and plot.suffix.lower() == ".pdf" else figures.png
    if plot and plot.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"--plot must end in .png or .pdf; got {plot}.")
    estimate = experiment_cost(source, _overrides(assignments, data=data))
    print(json.dumps(estimate.to_dict()) if as_json else estimate)
    if plot:
        storage.write_bytes(plot, render(estimate.plot()))


@devices.command("list")
def list_devices() -> None:
    """Show the shipped profiles, and how to install those that are missing."""
    rows = [["backend", "status", "description"]]
    for name in (shipped := registry.shipped_profiles()):
        _, profile, _ = registry.read_profile(name, {})
        installed = registry.is_installed(profile.device) or not profile.package
        status = "installed" if installed else registry.install_command(str(profile.package))
        rows.append([name, status, profile.description])
    print(aligned(rows, text_columns=3))
    if others := [name for name in registry.installed_devices() if name not in shipped]:
        print(f"\nOther installed devices, without a profile: {', '.join(others)}")


@devices.command("check")
def check_device(
    backend: Annotated[str, Argument(help="A profile, a PennyLane device or a TOML file.")],
) -> None:
    """Check signs, bit order, variance, fresh noise and seeding, and measure speed."""
    from qcnn_pl.backends.conformance import check_backend

    failed = False
    for name, passed, detail in check_backend(backend):
        print(f"{ {True: 'ok', False: 'FAILED', None: '-'}[passed]:7}{name:22}{detail}", flush=True)
        failed |= passed is False
    if failed:
        raise QcnnError(f"{backend} does not conform. docs/devices.md lists a profile's keys.")


def _overrides(assignments: list[str] | None, **flags: Any) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as quantum.sigma=1; got {assignment!r}.")
        overrides[key.strip()] = _value(text.strip())
    return overrides | {_KEYS.get(k, k): value for k, value in flags.items() if value is not None}


def _precision(**flags: Any) -> dict[str, Any]:
    return {key: _value(str(value)) for key, value in _overrides(None, **flags).items()}


def _value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        return tomllib.loads(f"value = {'0' * text.startswith('.')}{text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _print_result(result: dict[str, Any]) -> None:
    backend = result["backend"] + " (emulation)" * result["emulated"]
    line = f"Held-out accuracy on {backend}: {result['test_accuracy']:.1%}"
    if result.get("classical_test_accuracy") is not None:
        line += f"; the same network trained classically: {result['classical_test_accuracy']:.1%}"
    print(line)
    print(f"{result['test_images']:,} images held out; ", end="")
    print(f"{result['circuits']:,} circuits, {result['shots']:,} shots, {result['seconds']:.0f} s")
