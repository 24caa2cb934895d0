"""The commands on experiments. Each parses, calls and prints, and imports torch only then."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qcnn_pl as qc
from qcnn_pl.cli import flags
from qcnn_pl.cli.flags import count_option, overrides_from
from qcnn_pl.core.errors import InputError, QcnnError


def train(
    experiment: Annotated[
        str | None,
        Argument(help="A TOML file, or a preset: digits (the default), paper-mnist and others."),
    ] = None,
    backend: flags.Backend = None,
    data: flags.Data = None,
    epochs: Annotated[int | None, count_option("Passes over the training images.")] = None,
    steps: Annotated[int | None, count_option("Steps in all, in place of --epochs.")] = None,
    seed: flags.Seed = None,
    out: Annotated[
        Path | None, Option(help="The run folder; by default a new one in runs/.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue from the last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the run in --out.")] = False,
    max_shots: flags.MaxShots = None,
    max_seconds: flags.MaxSeconds = None,
    estimator: flags.Estimator = None,
    epsilon: flags.Epsilon = None,
    shots: flags.Shots = None,
    sigma: flags.Sigma = None,
    delta: flags.Delta = None,
    assignments: flags.Assignments = None,
    yes: flags.Yes = False,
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
    run: flags.RunFolder,
    backend: flags.Backend = None,
    data: flags.Data = None,
    seed: flags.Seed = None,
    estimator: flags.Estimator = None,
    epsilon: flags.Epsilon = None,
    shots: flags.Shots = None,
    sigma: flags.Sigma = None,
    repeats: Annotated[int, Option(help="Score this often, with fresh shots each time.")] = 1,
    assignments: flags.Assignments = None,
    as_json: flags.AsJson = False,
    yes: flags.Yes = False,
) -> None:
    """Score saved weights on held-out data, on any backend and at any precision."""
    from qcnn_pl.cli.results import result_lines

    overrides = overrides_from(assignments, backend=backend, data=data, seed=seed)
    overrides |= overrides_from(estimator=estimator, epsilon=epsilon, shots=shots, sigma=sigma)
    result = qc.experiments.evaluate(run, overrides, repeats=repeats, confirm=not yes)
    print(json.dumps(result) if as_json else "\n".join(result_lines(result)))


def predict(
    run: flags.RunFolder,
    files: Annotated[
        list[str], Argument(help="Image files, or any data that train takes, labelled or not.")
    ],
    out: Annotated[Path | None, Option(help="Write the CSV to this new file.")] = None,
    backend: flags.Backend = None,
    seed: flags.Seed = None,
    assignments: flags.Assignments = None,
    yes: flags.Yes = False,
) -> None:
    """Label new data, and print the labels as CSV."""
    from qcnn_pl.formats.storage import write_bytes
    from qcnn_pl.formats.tablefiles import csv_text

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
    data: flags.Data = None,
    assignments: flags.Assignments = None,
    yes: flags.Yes = False,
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


def report(
    folder: Annotated[Path, Argument(help="A run's or a sweep's folder.")],
    out: Annotated[Path | None, Option(help="Where to write; by default FOLDER/report.")] = None,
    data: flags.Data = None,
) -> None:
    """Write one HTML page, its figures as PNG and PDF, and its tables as CSV and LaTeX."""
    print(f"Saved {qc.experiments.report(folder, out, overrides_from(data=data))}")


def cost(
    source: Annotated[
        str, Argument(help="A run folder, or an experiment, which is priced before training.")
    ] = "digits",
    data: flags.Data = None,
    assignments: flags.Assignments = None,
    as_json: flags.AsJson = False,
    plot: Annotated[Path | None, Option(help="Save the crossover plot as PNG or PDF.")] = None,
    backend: Annotated[
        str | None, Option(help="Also price a whole run on this backend, in jobs and seconds.")
    ] = None,
    physical: Annotated[
        bool, Option("--physical", help="Add the qubits and seconds of a fault-tolerant machine.")
    ] = False,
) -> None:
    """Say what one batch would cost on a quantum computer. It runs no circuit."""
    from qcnn_pl.experiments.costing import CostEstimate, RunPrice, experiment_cost, run_price
    from qcnn_pl.experiments.plots.style import rendered
    from qcnn_pl.formats.storage import write_bytes

    if plot and plot.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"--plot must end in .png or .pdf; got {plot}.")
    estimate = experiment_cost(source, overrides_from(assignments, data=data), physical)
    parts: list[CostEstimate | RunPrice] = [estimate]
    if backend:
        parts.append(run_price(source, overrides_from(assignments, data=data, backend=backend)))
    if as_json:
        print(json.dumps(dict(item for part in parts for item in part.to_dict().items())))
    else:
        print(*parts, sep="\n\n")
    if plot:
        write_bytes(plot, rendered(estimate.plot(), plot.suffix.lower()[1:]))


def plan(
    experiment: Annotated[str, Argument(help="A preset, or a TOML file.")],
    max_shots: flags.MaxShots = None,
    max_seconds: flags.MaxSeconds = None,
    out: Annotated[
        Path | None, Option(help="The file to write; by default NAME-planned.toml.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace that file.")] = False,
    backend: flags.Backend = None,
    data: flags.Data = None,
    assignments: flags.Assignments = None,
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
