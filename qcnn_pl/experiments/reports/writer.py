"""Write the report of a run or of a sweep."""

from pathlib import Path

from torch import nn

from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.files.experiment import Overrides, with_objects
from qcnn_pl.experiments.plots.style import print_style
from qcnn_pl.experiments.reports import run_page, sweep_page
from qcnn_pl.experiments.reports.page import write_page
from qcnn_pl.experiments.sweeps.results import SweepFolder
from qcnn_pl.experiments.training.runs import Folder, Run
from qcnn_pl.formats.textfiles import user_path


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
        return write_page(results.name, sweep_page.sections(results), out)
    if not run.exists:
        raise InputError(f"{folder} holds neither a run nor a sweep.")
    with seeded(0):
        sections = run_page.sections(run, with_objects(overrides, model, data))
    return write_page(run.experiment().name, sections, out)
