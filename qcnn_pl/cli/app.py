"""The commands and their flags. Each parses, calls and prints.

They import torch only when they run, so that ``--help`` is quick.
"""

import io
import json
import sys
import tomllib
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated

import tomli_w
from typer import Argument, Exit, Option, Typer

import qcnn_pl as qc
from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.core.tables import aligned, csv_text

app = Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
devices = Typer(no_args_is_help=True, help="List, check and imitate backends.")
app.add_typer(devices, name="devices")


#: A whole number, which may be written as 1e9. The experiment checks it, as it does a file's.
Count = partial(Option, metavar="COUNT")
RunFolder = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
Device = Annotated[str, Argument(help="A profile, a PennyLane device or a TOML file.")]
Backend = Annotated[str | None, Option(help="A profile, a PennyLane device or a TOML file.")]
Data = Annotated[str | None, Option(help="A named set such as digits or mnist, or a path.")]
Seed = Annotated[int | None, Option(help="Decides the weights, the batches and the shots.")]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Any key of an experiment file: quantum.sigma=1."),
]
Estimator = Annotated[
    str | None, Option(help="hadamard, matrix, image, amplitude, mle, iterative or l2_sampling.")
]
Epsilon = Annotated[str | None, Option(metavar="NUMBER|off", help="ε on every layer.")]
Shots = Annotated[str | None, Count(help="Shots per inner product, in place of ε.")]
MaxShots = Annotated[str | None, Count(help="A budget of shots for the whole run, such as 1e9.")]
MaxSeconds = Annotated[float | None, Option(help="A budget of billed processor time for the run.")]
Sigma = Annotated[str | None, Option(metavar="NUMBER|off", help="σ on every layer.")]
Delta = Annotated[str | None, Option(metavar="NUMBER|off", help="δ on every layer.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Use a paid device without asking.")]

_VERDICTS = {True: "ok", False: "FAILED", None: "-"}
_LONGEST_PATCH = 4096
_MOST_PAIRS = 10_000
_KEYS = {
    "data": "data.source",
    "epochs": "training.epochs",
    "steps": "training.steps",
    "max_shots": "training.max_shots",
    "max_seconds": "training.max_seconds",
    **{name: f"layers.*.{name}" for name in ("estimator", "epsilon", "shots", "sigma", "delta")},
}


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8")  # A file on Windows would otherwise have no ε.
    # A user of the command has no use for the file and line that a warning came from.
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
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
        print(qc.__version__)
        raise Exit


def overrides_from(assignments: list[str] | None = None, **flags: object) -> dict[str, object]:
    overrides = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as quantum.sigma=1; got {assignment!r}.")
        overrides[key.strip()] = _value(text.strip())
    for flag, value in flags.items():
        if value is not None:
            is_name = flag in ("backend", "data")
            overrides[_KEYS.get(flag, flag)] = value if is_name else _value(str(value))
    return overrides


def _value(text: str) -> object:
    """A TOML value, or else the text itself."""
    # People write .5, which TOML does not allow.
    literal = f"0{text}" if text.startswith(".") else text
    try:
        return tomllib.loads(f"value = {literal}")["value"]
    except tomllib.TOMLDecodeError:
        return text


@app.command()
def train(
    experiment: Annotated[
        str | None,
        Argument(help="A TOML file, or a preset: digits (the default), paper-mnist and others."),
    ] = None,
    backend: Backend = None,
    data: Data = None,
    epochs: Annotated[str | None, Count(help="Passes over the training images.")] = None,
    steps: Annotated[str | None, Count(help="Steps in all, in place of --epochs.")] = None,
    seed: Seed = None,
    out: Annotated[
        Path | None, Option(help="The run folder; by default a new one in runs/.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    max_shots: MaxShots = None,
    max_seconds: MaxSeconds = None,
    estimator: Estimator = None,
    epsilon: Epsilon = None,
    shots: Shots = None,
    sigma: Sigma = None,
    delta: Delta = None,
    assignments: Assignments = None,
    yes: Yes = False,
) -> None:
    """Train a network, and its classical baseline."""
    from qcnn_pl.experiments.scores import result_lines

    overrides = overrides_from(assignments, backend=backend, data=data, seed=seed)
    overrides |= overrides_from(epochs=epochs, steps=steps, delta=delta)
    overrides |= overrides_from(max_shots=max_shots, max_seconds=max_seconds)
    overrides |= overrides_from(estimator=estimator, epsilon=epsilon, shots=shots, sigma=sigma)
    summary = qc.experiments.train(
        experiment,
        out,
        overrides,
        resume=resume,
        overwrite=overwrite,
        progress=True,
        confirm=not yes,
    )
    print(*result_lines(summary), f"Saved in {summary['folder']}", sep="\n")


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
    repeats: Annotated[int, Option(help="Score this often, with fresh shots each time.")] = 1,
    assignments: Assignments = None,
    as_json: AsJson = False,
    yes: Yes = False,
) -> None:
    """Score saved weights on held-out data, on any backend and at any precision."""
    from qcnn_pl.experiments.scores import result_lines

    overrides = overrides_from(assignments, backend=backend, data=data, seed=seed)
    overrides |= overrides_from(estimator=estimator, epsilon=epsilon, shots=shots, sigma=sigma)
    result = qc.experiments.evaluate(run, overrides, repeats=repeats, confirm=not yes)
    print(json.dumps(result) if as_json else "\n".join(result_lines(result)))


@app.command()
def predict(
    run: RunFolder,
    files: Annotated[
        list[str], Argument(help="Image files, or any data that train takes, labelled or not.")
    ],
    out: Annotated[Path | None, Option(help="Write the CSV to this new file.")] = None,
    backend: Backend = None,
    seed: Seed = None,
    assignments: Assignments = None,
    yes: Yes = False,
) -> None:
    """Label new data, and print the labels as CSV."""
    from qcnn_pl.formats.storage import write_bytes

    if out and out.exists():
        raise InputError(f"{out} exists already. Remove it, or choose another --out.")
    overrides = overrides_from(assignments, backend=backend, seed=seed)
    rows = qc.experiments.predict(run, files, overrides, confirm=not yes)
    text = csv_text(rows)
    if out is None:
        print(text, end="")
        return
    # Excel reads UTF-8 only after a byte-order mark, which other programs are better off without.
    write_bytes(out, text.encode("ascii" if text.isascii() else "utf-8-sig"))
    print(f"Wrote {len(rows):,} labels to {out}.")


@app.command()
def sweep(
    file: Annotated[Path, Argument(help="A sweep file.")],
    out: Annotated[Path | None, Option(help="The sweep's folder; by default in runs/.")] = None,
    workers: Annotated[int | None, Option(help="Local processes; by default one a core.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    data: Data = None,
    assignments: Assignments = None,
    yes: Yes = False,
) -> None:
    """Run a grid of experiments. Run it again to finish what is left."""
    from qcnn_pl.experiments.sweeps.folder import SweepFolder

    overrides = overrides_from(assignments, data=data)
    rows = qc.experiments.sweep(
        file, out, overrides, workers=workers, scheduler=scheduler, progress=True, confirm=not yes
    )
    table = SweepFolder.of(file, out).table_file
    if failed := sum(row["status"] == "failed" for row in rows):
        raise QcnnError(f"{failed} of {len(rows)} cells failed. {table} has the reasons.")
    print(f"Saved {table}")


@app.command()
def report(
    folder: Annotated[Path, Argument(help="A run's or a sweep's folder.")],
    out: Annotated[Path | None, Option(help="Where to write; by default FOLDER/report.")] = None,
    data: Data = None,
) -> None:
    """Write one HTML page, its figures as PNG and PDF, and its tables as CSV and LaTeX."""
    print(f"Saved {qc.experiments.report(folder, out, overrides_from(data=data))}")


@app.command()
def cost(
    source: Annotated[
        str, Argument(help="A run folder, or an experiment, which is priced before training.")
    ] = "digits",
    data: Data = None,
    assignments: Assignments = None,
    as_json: AsJson = False,
    plot: Annotated[Path | None, Option(help="Save the crossover plot as PNG or PDF.")] = None,
    backend: Annotated[
        str | None, Option(help="Also price a whole run on this backend, in jobs and seconds.")
    ] = None,
    physical: Annotated[
        bool, Option("--physical", help="Add the qubits and seconds of a fault-tolerant machine.")
    ] = False,
) -> None:
    """Say what one batch would cost on a quantum computer. It runs no circuit."""
    from qcnn_pl.experiments.costing import experiment_cost, run_price
    from qcnn_pl.experiments.plots.style import rendered
    from qcnn_pl.formats.storage import write_bytes

    if plot and plot.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"--plot must end in .png or .pdf; got {plot}.")
    estimate = experiment_cost(source, overrides_from(assignments, data=data), physical)
    bill = None
    if backend:
        bill = run_price(source, overrides_from(assignments, data=data, backend=backend))
    if as_json:
        print(json.dumps(estimate.to_dict() | (bill.to_dict() if bill else {})))
    else:
        print(f"{estimate}\n\nA whole run, with its test:\n{bill}" if bill else estimate)
    if plot:
        write_bytes(plot, rendered(estimate.plot(), plot.suffix.lower()[1:]))


@app.command()
def plan(
    experiment: Annotated[str, Argument(help="A preset, or a TOML file.")],
    max_shots: MaxShots = None,
    max_seconds: MaxSeconds = None,
    out: Annotated[
        Path | None, Option(help="The file to write; by default NAME-planned.toml.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file.")] = False,
    backend: Backend = None,
    data: Data = None,
    assignments: Assignments = None,
) -> None:
    """Show the precisions that a budget chooses, and write the experiment with them."""
    from qcnn_pl.formats.storage import write_bytes

    out = out or Path(f"{Path(experiment).stem}-planned.toml")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already. Replace it with --overwrite, or give --out.")
    overrides = overrides_from(assignments, backend=backend, data=data)
    overrides |= overrides_from(max_shots=max_shots, max_seconds=max_seconds)
    found = qc.experiments.plan(experiment, overrides=overrides)
    write_bytes(out, tomli_w.dumps(found.experiment.to_table()).encode())
    print(found)
    print(f"Saved {out}. Run it with: qcnn-pl train {out}")


@devices.command("list")
def list_devices() -> None:
    """Show the shipped profiles, and how to install those that are missing."""
    import pennylane as qml

    from qcnn_pl.backends import registry

    rows = [["backend", "status", "description"]]
    for name in (shipped := registry.shipped_profiles()):
        _, profile, _ = registry.read_profile(name, {})
        installed = registry.is_installed(profile.device) or not profile.package
        status = "installed" if installed else profile.install_command
        rows.append([name, status, profile.description])
    print(aligned(rows, text_columns=3))
    print(f"\n{registry.NAMES_OF_PROCESSORS}")
    if others := sorted(qml.plugin_devices.keys() - shipped.keys()):
        print(f"\nOther installed devices, without a profile: {', '.join(others)}")


@devices.command("check")
def check_device(backend: Device, yes: Yes = False) -> None:
    """Check signs, bit order, variance, fresh noise and seeding, and measure speed."""
    from qcnn_pl.backends.billing import Bill
    from qcnn_pl.backends.registry import load_backend
    from qcnn_pl.conformance.backend import check_backend, quote_checks

    if (device := load_backend(backend)).paid:
        Bill([device], quote_checks(backend)).confirm(asks=not yes)
    failed = False
    for name, passed, detail in check_backend(backend):
        print(f"{_VERDICTS[passed]:7}{name:22}{detail}", flush=True)
        failed |= passed is False
    if failed:
        raise QcnnError(f"{backend} does not conform. docs/devices.md lists a profile's keys.")


@devices.command("imitate")
@devices.command("calibrate", hidden=True)
def imitate_device(
    backend: Device,
    length: Annotated[
        list[int] | None,
        Option(
            min=1,
            max=_LONGEST_PATCH,
            help="Entries in a patch: input channels × kernel area. Repeat it for several. "
            "[default: 4 and 9]",
        ),
    ] = None,
    out: Annotated[Path, Option(help="The profile to write.")] = Path("imitation.toml"),
    pairs: Annotated[
        int, Option(min=8, max=_MOST_PAIRS, help="Pairs to fit, and as many to test.")
    ] = 100,
    shots: Annotated[float, Count(min=1, max=1e18, help="Shots for each pair.")] = 4000,
    seed: Annotated[int, Option(min=0, help="Decides the pairs, and a simulator's shots.")] = 0,
    yes: Yes = False,
) -> None:
    """Write an emulator profile that imitates a backend's noise."""
    from qcnn_pl.backends.billing import Bill
    from qcnn_pl.backends.emulation import quoted, stand_in
    from qcnn_pl.backends.registry import load_backend
    from qcnn_pl.conformance.backend import imitate
    from qcnn_pl.core.draws import seeded
    from qcnn_pl.formats.storage import write_bytes

    if shots % 1:
        raise InputError(f"--shots must be a whole number; got {shots}.")
    out = _new_profile_path(out)
    lengths = sorted(set(length or (4, 9)))
    device = load_backend(backend, mitigation="none")
    if device.paid:
        emulated = stand_in(device, billed=True, limits=True)
        imitate(emulated, lengths, pairs, int(shots))
        Bill([device], quoted([emulated])).confirm(asks=not yes)
    with seeded(seed):
        fitted = imitate(device, lengths, pairs, int(shots))
    print(fitted)
    write_bytes(out, fitted.profile_text().encode())
    print(f"Wrote {out}. Train on it with: qcnn-pl train --backend {out}")


def _new_profile_path(path: Path) -> Path:
    """Checked first, so that no shot is spent on a result that cannot be kept."""
    path = path.expanduser()
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out must end in .toml, as every profile does; got {path}.")
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another --out.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it, or change --out.")
    return path
