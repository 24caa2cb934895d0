"""Run each cell of a sweep once: here, in other processes or on a Dask cluster, to one result."""

import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import chain

import loky
import torch
from threadpoolctl import threadpool_limits
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from qcnn_pl.backends.billing import Bill
from qcnn_pl.backends.call import Backend
from qcnn_pl.core.cost import Quote
from qcnn_pl.core.errors import InputError, QcnnError, check_whole
from qcnn_pl.core.progress import Progress
from qcnn_pl.core.workers import Workers
from qcnn_pl.experiments.files.experiment import Experiment, Overrides, with_objects
from qcnn_pl.experiments.files.own_objects import Loss
from qcnn_pl.experiments.scores import MEASURES, Outcome, Runs, backend_name
from qcnn_pl.experiments.sweeps.folder import SweepFolder
from qcnn_pl.experiments.sweeps.results import Results, cells_at
from qcnn_pl.experiments.sweeps.sweep_file import GridPoint, SweepFile, read_sweep
from qcnn_pl.experiments.training.runs import Folder, Run
from qcnn_pl.experiments.training.trainer import complete, quote_run
from qcnn_pl.formats.textfiles import Document, user_path

Work = Callable[[], Outcome]
#: Each cell's key as it ends, with its outcome or its error.
Ended = Generator[tuple[str, Outcome | Exception], None, None]
# torch's generator belongs to the process, so the threads of one Dask worker must take turns.
_one_cell_at_a_time = threading.Lock()


def sweep(
    file: Folder,
    out: Folder | None = None,
    overrides: Overrides = None,
    *,
    model: nn.Module | None = None,
    data: object = None,
    loss: Loss | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    confirm: bool = True,
) -> list[Document]:
    """Run a sweep file. Finished cells are kept, others resume, and a failure stops no other.

    Args:
        file: The sweep's TOML file.
        out: Its folder. By default ``runs/`` and the file's name.
        overrides: Dotted keys for every cell, such as ``{"data.source": "path/to/mnist"}``.
        model: As for :func:`train`, but each cell trains a copy.
        data: As for :func:`train`. Each worker is sent a copy of the objects.
        loss: As for :func:`train`.
        workers: Local processes; by default one for each core that this process may use. With 1,
            cells run in this process.
        scheduler: The address of a Dask scheduler, to run there instead.
        progress: Print a line as each cell ends, and the chosen settings at the end.
        confirm: Ask once, before any cell runs, if some would use a paid device.

    Returns:
        The rows of ``results.csv``, one for each cell.

    Raises:
        InputError: If the file or any cell is invalid, or the folder is in use or holds other
            results. No cell has run by then.

    >>> from pathlib import Path
    >>> from qcnn_pl.experiments import sweep
    >>> _ = Path("grid.toml").write_text("grid.seed = [0, 1]")
    >>> quick = {"backend": "emulator", "training.epochs": 1, "data.train_limit": 64}
    >>> [row["status"] for row in sweep("grid.toml", overrides=quick, workers=1)]
    ['done', 'done']
    """
    if workers is not None:
        check_whole("workers", workers, 1)
    file, folder = user_path(file), SweepFolder.of(file, out)
    spec, listed = read_sweep(file, with_objects(overrides, model, data, loss), folder.is_earlier)
    if data is not None and any("data.source" in cell.point for cell in listed):
        raise InputError(f"{file} sweeps data.source, so it cannot take data= as well.")
    folder.check_free(file if out is None else None)
    points = _by_key(listed, folder, needs_validation=spec.choose is not None)
    say = Progress(shown=progress).say

    with folder.locked():
        results = _results_so_far(spec, points, folder)
        cells = {cell.key: cell for cell in results.cells}
        waiting = {key: points[key].experiment for key in cells if not cells[key].outcome}
        say(f"{len(points)} cells, {len(points) - len(waiting)} finished already.")
        if folder.is_earlier:
            say("This folder keeps the defaults of release 0.3. A new one gets today's.")
        refused = _confirm_paid(waiting, folder, confirm)
        waiting = {key: each for key, each in waiting.items() if key not in refused}
        folder.save(results, file)
        with closing(_run_cells(waiting, folder, workers, scheduler)) as ended:
            for key, outcome in chain(refused.items(), ended):
                name = results.place_name(cells[key].place, list(points[key].point))
                if isinstance(outcome, Exception):
                    cells[key].error = str(outcome)
                    say(f"{name} failed: {outcome}")
                else:
                    cells[key].outcome = outcome
                    folder.save_result(key, outcome)
                    say(f"{name}: {_scores(Runs({0: outcome}))}")
                folder.save(results, file)
    say("\n".join([results.tally(), *results.doubts_about_choice()]))
    for best, _ in results.choices():
        name = results.place_name(best.place, results.varying_axes())
        say(f"Chosen on validation: {name}. Test {_scores(best)}.")
    return results.rows()


def _by_key(
    cells: list[GridPoint], folder: SweepFolder, needs_validation: bool
) -> dict[str, GridPoint]:
    """Key cells by their settings and the content of their data, so that neither can go stale."""
    fingerprints: dict[str, tuple[str, str | None]] = {}
    keyed: dict[str, GridPoint] = {}
    for cell in cells:
        keys = cell.experiment.data
        description = keys.model_dump_json() + cell.experiment.training.task
        if description not in fingerprints:
            data = folder.data_of(cell.experiment)
            fingerprints[description] = data.fingerprint, data.validation_fingerprint
        fingerprint, validation = fingerprints[description]
        if needs_validation and validation is None:
            raise InputError(
                f"[choose] needs validation data, and {keys.source} has none. Hold some out with "
                "data.validation_fraction = 0.15."
            )
        # The key leaves validation data out, as it did before there were any.
        key = cell.experiment.key(fingerprint)
        if folder.result(key).get("validation_fingerprint", validation) != validation:
            raise InputError(
                f"The validation data of {keys.source} have changed since the cells in "
                f"{folder.path} were run. Restore them, or choose another --out."
            )
        keyed.setdefault(key, cell)
    return keyed


def _results_so_far(spec: SweepFile, points: dict[str, GridPoint], folder: SweepFolder) -> Results:
    swept = [key for cell in points.values() for key in cell.point]
    axes, places = list(dict.fromkeys([*swept, "backend", "seed"])), {}
    for key, (point, experiment) in points.items():
        # A cell whose grid leaves an axis out still has a value on it.
        source = spec.experiment if isinstance(spec.experiment, str) else experiment.name
        values = experiment.dotted() | {"experiment": source} | point
        places[key] = {axis: values.get(axis) for axis in axes}
    cells = cells_at(places)
    for cell in cells:
        cell.outcome = folder.result(cell.key)
    return Results(
        name=spec.name, axes=axes, cells=cells, choose=spec.choose, published=spec.published
    )


def _confirm_paid(
    cells: dict[str, Experiment], folder: SweepFolder, confirm: bool
) -> dict[str, Exception]:
    """Ask once for all paid cells, as a worker cannot. One that cannot be quoted must not run."""
    used, total, refused = list[Backend](), Quote(), dict[str, Exception]()
    for key, each in cells.items():
        try:
            listed = [each.load_backend(name) for name in {n for n, _ in each.quantum_layers()}]
            # A user's module brings backends of its own, which only its quote shows.
            if each.model is not None or any(backend.paid for backend in listed):
                bill = quote_run(each, folder.data_of(each))
                if bill.is_paid:
                    used, total = used + bill.backends, total + bill.quote
        except QcnnError as error:
            refused[key] = error
    if used:
        Bill(used, total).confirm(confirm)
    return refused


def _scores(runs: Runs) -> str:
    """Such as ``accuracy 91.0% (majority 11.3%), AUC 0.990, on emulation``."""
    main = MEASURES[name := runs.main_measure]
    line = f"{main.name} {runs.mean(name)}" + "%" * (main.scale == 100)
    line += "".join(f" (majority {share:.1%})" for share in runs.guessing("accuracy"))
    others = [f"{MEASURES[n].name} {x}" for n in ("auc", "rmse") if (x := runs.mean(n))]
    mark = [f"{runs.mark.upper()} by its budget"] if runs.mark else []
    return ", ".join([line, *others, f"on {backend_name(runs.first)}", *mark])


def _run_cells(
    cells: Mapping[str, Experiment], folder: SweepFolder, workers: int | None, scheduler: str | None
) -> Ended:
    """By default, on each core that this process may use. Closing the generator stops them."""
    dtype, folder = torch.get_default_dtype(), SweepFolder(folder.path.resolve())
    tasks = {key: partial(run_cell, each, folder, key, dtype) for key, each in cells.items()}
    if scheduler and tasks:
        return _on_dask(tasks, scheduler)
    return _ended(Workers(min(workers or loky.cpu_count(), len(tasks))), tasks)


def run_cell(experiment: Experiment, folder: SweepFolder, key: str, dtype: torch.dtype) -> Outcome:
    """Train one cell to its end, and give its summary with its curves and its baseline's."""
    run = Run(folder.path / "cells" / key)
    try:
        with _one_cell_at_a_time, _same_everywhere(dtype):
            data, baselines = folder.data_of(experiment), folder.path / "classical"
            summary = complete(experiment, data, run, shared_baselines=baselines)
    except Exception as error:  # As text, since a user's own exception may not survive pickling.
        raise QcnnError(str(error) if isinstance(error, QcnnError) else repr(error)) from error
    has_baseline = summary["classical_test_loss"] is not None
    return summary | {
        "validation_fingerprint": data.validation_fingerprint,
        "losses": run.losses(),
        "classical_losses": run.baseline.losses() if has_baseline else [],
        "classical_roc": run.baseline.summary().get("roc") if has_baseline else None,
    }


@contextmanager
def _same_everywhere(dtype: torch.dtype) -> Iterator[None]:
    """One thread, gradients on, and the default type of the process that started the sweep."""
    threads, own_dtype = torch.get_num_threads(), torch.get_default_dtype()
    with threadpool_limits(1), torch.enable_grad(), ExitStack() as undo:
        undo.callback(torch.set_num_threads, threads)
        undo.callback(torch.set_default_dtype, own_dtype)
        torch.set_num_threads(1)
        torch.set_default_dtype(dtype)
        yield


def _ended(workers: Workers, tasks: Mapping[str, Work]) -> Ended:
    with closing(workers.finished(tasks.items(), are_long=True)) as finished:
        for key, result in finished:
            try:
                yield key, result()
            except Exception as error:
                yield key, error


def _on_dask(tasks: Mapping[str, Work], scheduler: str) -> Ended:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. Run: pip install "dask[distributed]"') from None
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
    workers, batches = Workers(len(tasks), client.get_executor(pure=False)), [list(tasks)]
    with client:
        for keys in batches:
            batch = {key: partial(_until_cancelled, tasks[key]) for key in keys}
            for key, outcome in _ended(workers, batch):
                cause = getattr(outcome, "__cause__", None)
                if isinstance(cause, distributed.KilledWorker) and len(keys) > 1:
                    batches.append([key])  # Dask blames every task that a dead worker held.
                else:
                    yield key, outcome


def _until_cancelled(task: Work) -> Outcome:
    """Dask cannot stop a task that has begun, so the cell looks before each module that it runs."""
    import distributed

    worker, thread = distributed.get_worker(), threading.get_ident()
    state = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled(*_: object) -> None:
        if state.state == "cancelled" and threading.get_ident() == thread:
            raise CancelledError

    with register_module_forward_pre_hook(stop_if_cancelled):
        return task()
