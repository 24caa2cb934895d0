"""The commands on experiments, and their flags. Each parses, calls and prints.

They import torch only when they run, so that ``--help`` is quick.
"""

import json
import tomllib
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

import qcnn_pl as qc
from qcnn_pl.core.errors import InputError, QcnnError


def count(text: str) -> int:
    """A whole number, also when it is written as 1e9 or 1_000."""
    with suppress(InvalidOperation):
        number = Decimal(text)
        if number.is_finite() and -(10**18) <= number <= 10**18 and number == int(number):
            return int(number)
    raise BadParameter(f"{text!r} is not a whole number up to 1e18, such as 1000 or 1e9.")


def count_option(help: str) -> object:
    return Option(parser=count, metavar="COUNT", help=help)


RunFolder = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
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
Shots = Annotated[int | None, count_option("Shots per inner product, in place of ε.")]
MaxShots = Annotated[int | None, count_option("A budget of shots for the whole run, such as 1e9.")]
MaxSeconds = Annotated[float | None, Option(help="A budget of billed processor time for the run.")]
Sigma = Annotated[str | None, Option(metavar="NUMBER|off", help="σ on every layer.")]
Delta = Annotated[str | None, Option(metavar="NUMBER|off", help="δ on every layer.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Use a paid device without asking.")]

_KEYS = {
    "data": "data.source",
    "epochs": "training.epochs",
    "steps": "training.steps",
    "max_shots": "training.max_shots",
    "max_seconds": "training.max_seconds",
    **{name: f"layers.*.{name}" for name in ("estimator", "epsilon", "shots", "sigma", "delta")},
}


def overrides_from(assignments: list[str] | None = None, **flags: object) -> dict[str, object]:
    overrides = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as quantum.sigma=1; got {assignment!r}.")
        overrides[key.strip()] = _value(text.strip())
    for flag, value in flags.items():
        if value is not None:
            key = _KEYS.get(flag, flag)
            overrides[key] = _value(str(value)) if key.startswith("layers.") else value
    return overrides


def _value(text: str) -> object:
    """A TOML value, or else the text itself."""
    # People write .5, which TOML does not allow.
    literal = f"0{text}" if text.startswith(".") else text
    try:
        return tomllib.loads(f"value = {literal}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def train(
    experiment: Annotated[
        str | None,
        Argument(help="A TOML file, or a preset: digits (the default), paper-mnist and others."),
    ] = None,
    backend: Backend = None,
    data: Data = None,
    epochs: Annotated[int | None, count_option("Passes over the training images.")] = None,
    steps: Annotated[int | None, count_option("Steps in all, in place of --epochs.")] = None,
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
    from qcnn_pl.cli.results import result_lines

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
    from qcnn_pl.cli.results import result_lines

    overrides = overrides_from(assignments, backend=backend, data=data, seed=seed)
    overrides |= overrides_from(estimator=estimator, epsilon=epsilon, shots=shots, sigma=sigma)
    result = qc.experiments.evaluate(run, overrides, repeats=repeats, confirm=not yes)
    print(json.dumps(result) if as_json else "\n".join(result_lines(result)))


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
    from qcnn_pl.core.tables import csv_text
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
    from qcnn_pl.experiments.sweeps.results import SweepFolder

    overrides = overrides_from(assignments, data=data)
    rows = qc.experiments.sweep(
        file, out, overrides, workers=workers, scheduler=scheduler, progress=True, confirm=not yes
    )
    table = SweepFolder.of(file, out).table_file
    if failed := sum(row["status"] == "failed" for row in rows):
        raise QcnnError(f"{failed} of {len(rows)} cells failed. {table} has the reasons.")
    print(f"Saved {table}")


def report(
    folder: Annotated[Path, Argument(help="A run's or a sweep's folder.")],
    out: Annotated[Path | None, Option(help="Where to write; by default FOLDER/report.")] = None,
    data: Data = None,
) -> None:
    """Write one HTML page, its figures as PNG and PDF, and its tables as CSV and LaTeX."""
    print(f"Saved {qc.experiments.report(folder, out, overrides_from(data=data))}")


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
    text, table = str(estimate), estimate.to_dict()
    if backend:
        bill = run_price(source, overrides_from(assignments, data=data, backend=backend))
        text += f"\n\nA whole run, with its test:\n{bill}"
        table |= bill.to_dict()
    print(json.dumps(table) if as_json else text)
    if plot:
        write_bytes(plot, rendered(estimate.plot(), plot.suffix.lower()[1:]))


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
    import tomli_w

    from qcnn_pl.formats.storage import write_bytes

    out = out or Path(f"{Path(experiment).stem}-planned.toml")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists already. Replace it with --overwrite, or give --out.")
    overrides = overrides_from(assignments, backend=backend, data=data)
    found = qc.experiments.plan(experiment, max_shots, overrides, max_seconds=max_seconds)
    write_bytes(out, tomli_w.dumps(found.experiment.to_table()).encode())
    print(found)
    print(f"Saved {out}. Run it with: qcnn-pl train {out}")
