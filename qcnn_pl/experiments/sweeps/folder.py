"""The folder that a sweep leaves."""

import os
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path

from qcnn_pl.compat.runs import with_majority
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments.data import Dataset
from qcnn_pl.experiments.files.experiment import Experiment
from qcnn_pl.experiments.scores import Outcome
from qcnn_pl.experiments.sweeps.results import Results, cells_at
from qcnn_pl.experiments.sweeps.sweep_file import SWEEP_FORMAT
from qcnn_pl.experiments.training.runs import Folder, Run
from qcnn_pl.experiments.training.sources import data_of
from qcnn_pl.formats.storage import locked, read_json, write_bytes, write_json
from qcnn_pl.formats.textfiles import Document, user_path

#: Of ``sweep.json``. A folder of format 1 was begun under the earlier defaults, and keeps them.
_MANIFEST_FORMAT = 2


class SweepFolder:
    """The files of one sweep."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest_file, self.table_file = path / "sweep.json", path / "results.csv"

    @classmethod
    def of(cls, file: Folder, out: Folder | None) -> "SweepFolder":
        """The folder ``out``, or else ``runs/`` and the name of the sweep's file."""
        return cls(Path("runs", Path(file).stem) if out is None else user_path(out))

    def manifest(self) -> Document:
        return read_json(self.manifest_file, _MANIFEST_FORMAT, ("name", "axes", "rows"))

    @cached_property
    def is_earlier(self) -> bool:
        """Then new cells get the earlier defaults too, so that no table mixes two kinds."""
        return self.manifest_file.exists() and self.manifest().get("format", 1) == 1

    def data_of(self, experiment: Experiment) -> Dataset:
        """A cell's data. Those of an earlier sweep are read as its stored cells read them."""
        wanted = experiment.data, experiment.training.task
        for path in sorted(self.path.glob("cells/*/run.json")) if self.is_earlier else ():
            stored = (run := Run(path.parent)).experiment()
            if (stored.data, stored.training.task) == wanted:
                return data_of(experiment, run)
        return data_of(experiment)

    def way_to(self, file: Path) -> str:
        """The path of the sweep's file from here, so that the two can move together."""
        try:
            return os.path.relpath(file, self.path)
        except ValueError:  # No relative path leads from one Windows drive to another.
            return str(file.resolve())

    def check_free(self, named_after: Path | None) -> None:
        """Refuse to write over a run, over a user's own table, or over another file's sweep."""
        is_sweep = self.manifest_file.exists()
        if Run(self.path).exists or (self.table_file.exists() and not is_sweep):
            raise InputError(f"{self.path} holds other results. Choose another --out.")
        if is_sweep and named_after and self.manifest().get("file") != self.way_to(named_after):
            raise InputError(f"{self.path} holds the sweep of another file so named. Give --out.")

    def locked(self) -> AbstractContextManager[None]:
        busy = f"Another sweep is running in {self.path}. Wait for it, or choose another --out."
        return locked(self.path, wait=False, busy=busy)

    def result(self, key: str) -> Outcome:
        """What a cell measured. It is empty unless the cell has finished."""
        if not (path := self.path / f"results/{key}.json").exists():
            return {}
        required = ("backend", "emulated", "test_loss", "shots", "steps")
        return with_majority(read_json(path, SWEEP_FORMAT, required))

    def save_result(self, key: str, result: Outcome) -> None:
        write_json(self.path / f"results/{key}.json", {**result, "format": SWEEP_FORMAT})

    def save(self, results: Results, file: Path) -> None:
        """Write the list of cells and the table. The list comes first: it marks a sweep."""
        version, rows = 1 if self.is_earlier else _MANIFEST_FORMAT, results.rows()
        manifest = {"format": version, "file": self.way_to(file), "rows": rows}
        write_json(self.manifest_file, results.model_dump(exclude={"cells"}) | manifest)
        write_bytes(self.table_file, csv_text(rows).encode())

    def load(self) -> Results:
        """The sweep as it stands, with any cell that finished after the table was written."""
        saved = self.manifest()
        rows, axes = saved["rows"], saved["axes"]
        try:
            cells = cells_at({row["cell"]: {axis: row[axis] for axis in axes} for row in rows})
            for cell, row in zip(cells, rows, strict=True):
                cell.setting, cell.error = int(row.get("setting", cell.setting)), row.get("error")
                cell.place["seed"] = int(row["seed"])
                cell.place["backend"] = row.get("backend_setting") or row["backend"]
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            advice = "Run the sweep again to rewrite it."
            raise InputError(f"{self.manifest_file} is damaged ({error!r}). {advice}") from error
        for cell in cells:
            cell.outcome = self.result(cell.key)
        fields = {name: saved[name] for name in Results.model_fields if name in saved}
        return Results.from_table(fields | {"cells": cells}, self.manifest_file)
