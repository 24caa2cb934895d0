"""A sweep file, and the cells that it lists."""

import math
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from qcnn_pl.compat.runs import EARLIER_PRESETS
from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.experiments.files.experiment import (
    PRESETS,
    Experiment,
    experiment_in,
    flatten,
    load_experiment,
)
from qcnn_pl.formats.textfiles import Document, Table, check_format, listed, read_toml
from qcnn_pl.subroutines.settings import OPTION_NAMES

SWEEP_FORMAT = 1
MAX_CELLS = 10_000
Grid = dict[str, list[object]]
#: A value on each axis of the grid.
Place = Document
Share = Annotated[float, Field(ge=0, le=1)]


class Choose(Table):
    """The keys of the grid whose values are chosen, and the score that chooses them."""

    over: Annotated[list[str], BeforeValidator(listed), Field(min_length=1)]
    by: Literal["validation_accuracy", "validation_auc", "validation_r2", "validation_loss"] = (
        "validation_accuracy"
    )

    @property
    def description(self) -> str:
        return (
            f"The values of {' and '.join(self.over)} with the best mean {self.by} over seeds. The "
            "baseline chooses in the same way. No test score takes part in either choice."
        )


class PublishedResult(Table):
    name: str
    data: str = ""
    accuracy: Share | None = None
    auc: Share | None = None


class Published(Table):
    """Results from one publication, which the report prints beside the sweep's own."""

    source: str
    results: list[PublishedResult]


class SweepFile(Table):
    format: int = SWEEP_FORMAT
    name: str
    experiment: str | Document = "digits"
    set: Document = Field(default_factory=dict)
    grid: Annotated[list[Document], BeforeValidator(listed), Field(min_length=1)]
    choose: Choose | None = None
    published: Annotated[list[Published], BeforeValidator(listed)] = Field(default_factory=list)


class GridPoint(NamedTuple):
    """One point of a grid, and the experiment that it stands for."""

    point: Place
    experiment: Experiment


def read_sweep(
    path: Path, overrides: Mapping[str, object], is_earlier: bool = False
) -> tuple[SweepFile, list[GridPoint]]:
    """The file and its cells. Every cell is validated before any is run.

    If the sweep ``is_earlier``, its presets and its defaults are those of release 0.3.
    """
    table = read_toml(path)
    check_format(table, SWEEP_FORMAT, path)
    sweep = SweepFile.from_table({"name": path.stem} | table, path)
    grids = [{key: listed(values) for key, values in flatten(grid)} for grid in sweep.grid]
    _check_grids(grids, overrides, path)
    cells, presets = [], (PRESETS | EARLIER_PRESETS) if is_earlier else PRESETS
    for grid in grids:
        points: dict[str, Place] = {}
        for values in product(*grid.values()):
            point = dict(zip(grid, values, strict=True))
            experiment = _experiment_at(point, sweep, path, presets).updated(overrides)
            if is_earlier:
                experiment = experiment.with_earlier_defaults()
            if (twin := points.setdefault(_in_force(experiment), point)) != point:
                raise InputError(
                    f"{path}: {twin} and {point} are the same experiment, because a flag or a "
                    "layer's own setting wins over the grid. Drop it, or sweep over layers.*.KEY."
                )
            cells.append(GridPoint(point, experiment))
    if sweep.choose:
        _check_choice(sweep.choose, cells, path)
    return sweep, cells


def _check_grids(grids: list[Grid], overrides: Mapping[str, object], path: Path) -> None:
    for grid in grids:
        if empty := [key for key, values in grid.items() if not values]:
            raise InputError(f"{path}: the grid lists no value for {empty[0]}. Add one.")
        if clash := sorted(grid.keys() & dict(flatten(overrides)).keys()):
            raise InputError(f"{path} sweeps over {clash[0]}, so a flag cannot set it too.")
    size = sum(math.prod(map(len, grid.values())) for grid in grids)
    if size > MAX_CELLS:
        raise InputError(f"{path} has {size:,} cells, over the limit of {MAX_CELLS:,}. Split it.")


def _check_choice(choose: Choose, cells: list[GridPoint], path: Path) -> None:
    swept = list(dict.fromkeys(key for cell in cells for key in cell.point))
    for key in choose.over:
        if key in ("seed", "data.source"):
            raise InputError(
                f"{path}: choosing {key} would report the luckiest result, and not the best "
                "setting. Take it out of choose.over."
            )
        if key not in swept:
            raise InputError(
                f"{path}: choose.over names {key!r}, which no grid lists. {suggest(key, swept)}"
            )
    for task in {cell.experiment.training.task for cell in cells}:
        is_regression = task == "regression"
        if choose.by != "validation_loss" and (choose.by == "validation_r2") != is_regression:
            fitting = "validation_r2" if is_regression else "validation_accuracy"
            raise InputError(f'{path}: a {task} has no {choose.by}. Set choose.by = "{fitting}".')


def _experiment_at(
    point: Place, sweep: SweepFile, path: Path, presets: Mapping[str, Path]
) -> Experiment:
    changes, folder = dict(point), path.parent
    source = changes.pop("experiment", sweep.experiment)
    try:
        if isinstance(source, dict):
            base = experiment_in({"name": sweep.name} | source, "experiment", folder)
        else:
            base = load_experiment(presets.get(str(source), folder / str(source)))
        return base.updated(sweep.set, folder).updated(changes, folder)
    except InputError as error:
        raise InputError(f"{path}, at {point}: {error}") from None


def _in_force(experiment: Experiment) -> str:
    """The experiment without the defaults that its layers replace."""
    replaced = (*OPTION_NAMES, "backend")
    values = experiment.dotted()
    others = {key: values[key] for key in values if key.split(".")[-1] not in replaced}
    return repr((others, experiment.quantum_layers()))
