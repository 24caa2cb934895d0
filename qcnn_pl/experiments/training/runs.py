"""The folder that a run leaves, and the files in it."""

import csv
import os
import platform
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.metadata import version
from itertools import count, takewhile
from os import PathLike
from pathlib import Path

import tomli_w
from torch import Tensor, nn

from qcnn_pl.backends.processors.journal import Journal, journal
from qcnn_pl.compat import runs as compat
from qcnn_pl.conversion.copies import quantum_layers
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.ledger import Ledger
from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments.data import Dataset
from qcnn_pl.experiments.files.experiment import Experiment, load_experiment
from qcnn_pl.experiments.files.own_objects import with_notes
from qcnn_pl.experiments.files.tables import CONTROLS, QuantumOptions
from qcnn_pl.experiments.networks.build import LOSS_PREFIX
from qcnn_pl.experiments.scores import Measures, Summary
from qcnn_pl.experiments.training.tasks import Task
from qcnn_pl.formats.storage import (
    locked,
    read_json,
    read_tensors,
    write_bytes,
    write_json,
    write_tensors,
)
from qcnn_pl.formats.textfiles import Document, read_toml, user_path

RUN_FORMAT = 2
BASELINE = "classical"
Folder = str | PathLike[str]
_LIBRARIES = ("qcnn-pl", "pennylane", "torch", "numpy", "numba")
#: The keys that may change when a run is resumed.
_EXTENSIBLE = {
    f"training.{key}"
    for key in ("max_shots", "max_seconds", "baseline", "controls", "device", "test_batch_size")
}
_LENGTH = {"training.epochs", "training.steps"}
#: In a checkpoint, these mark the best validation's weights and the optimiser's state.
BEST = "best/"
MOMENT = re.compile(r"optimizer\.(\d+)\.(\w+)")


class Run:
    """The files of one run."""

    def __init__(self, folder: Folder) -> None:
        self.folder = user_path(folder)
        # In the order of writing.
        self.experiment_file = self.folder / "experiment.toml"
        self.manifest_file = self.folder / "run.json"
        self.initial_file = self.folder / "initial.safetensors"
        self.checkpoint_file = self.folder / "checkpoint.safetensors"
        self.weights_file = self.folder / "weights.safetensors"
        self.loss_file = self.folder / "loss.safetensors"
        self.metrics_file = self.folder / "metrics.csv"
        self.ledger_file = self.folder / "ledger.json"
        self.picture_file = self.folder / "training.png"
        self.summary_file = self.folder / "summary.json"

    @property
    def exists(self) -> bool:
        """Whether the folder holds anything that a new run would write over."""
        return any(path.exists() for path in self._files())

    @property
    def is_ours(self) -> bool:
        """Whether those files are a run's, rather than someone's own of the same names."""
        if self.manifest_file.exists():
            return True
        # A run that was killed at once has only its experiment, written as no person writes one.
        if [path for path in self._files() if path.exists()] != [self.experiment_file]:
            return False
        table = read_toml(self.experiment_file)
        is_written_out = {"format", "name", "seed", "data", "quantum", "training"} <= table.keys()
        return is_written_out and tomli_w.dumps(table).encode() == self.experiment_file.read_bytes()

    @property
    def is_finished(self) -> bool:
        """False also while a finished run is extended, and keeps the results of the shorter one."""
        outputs = (self.weights_file, self.metrics_file, self.ledger_file, self.summary_file)
        return all(path.exists() for path in outputs) and self.manifest["finished"]

    @property
    def baseline(self) -> "Run":
        """The classical baseline: inside this folder, or shared between the cells of a sweep."""
        return Run(self.folder / self.manifest["baseline"])

    def companion(self, name: str) -> "Run":
        """The folder inside this one for the baseline, or for a control."""
        return Run(self.folder / (name if name == BASELINE else f"control-{name}"))

    @property
    def manifest(self) -> Document:
        if not self.manifest_file.exists():
            raise InputError(f"{self.folder} is not a run folder: it has no run.json.")
        required = ("classes", "shape", "data_fingerprint", "identity", "baseline")
        manifest = read_json(self.manifest_file, RUN_FORMAT, required)
        return compat.manifest_defaults(self.summary_file.exists()) | manifest

    def experiment(self) -> Experiment:
        if self.manifest_file.exists() or not self.is_ours:
            _ = self.manifest  # A folder that is no run, or a newer one, is refused by name.
        return load_experiment(self.experiment_file)

    def summary(self) -> Summary:
        if not self.summary_file.exists():
            raise InputError(f"The run in {self.folder} is unfinished. Continue it with --resume.")
        stored = read_json(self.summary_file, RUN_FORMAT, ("test_loss", "backend"))
        return compat.with_majority(stored)

    def weights(self) -> dict[str, Tensor]:
        """Those that the run ended with, its loss's too; if it is unfinished, its latest."""
        if self.weights_file.exists():
            of_loss = read_tensors(self.loss_file)[0] if self.loss_file.exists() else {}
            return read_tensors(self.weights_file)[0] | of_loss
        if self.checkpoint_file.exists():
            return weights_among(read_tensors(self.checkpoint_file)[0])
        raise InputError(f"{self.folder} has no weights yet. Continue it with --resume.")

    def losses(self) -> list[float]:
        try:
            with self.metrics_file.open(newline="", encoding="utf-8-sig") as file:
                return [float(row["loss"]) for row in csv.DictReader(file)]
        except (OSError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.metrics_file} is missing or damaged. Run train with --resume to rewrite it."
            ) from error

    def locked(self, wait: bool) -> AbstractContextManager[None]:
        """Keep a second trainer out. The system frees the lock if this process dies."""
        busy = f"Another process is training in {self.folder}. Wait for it."
        return locked(self.folder, wait, busy)

    @contextmanager
    def journalled(self, command: str) -> Iterator[Journal]:
        """Keep a record of the command's paid jobs until it has ended well."""
        with journal(self.folder / f"jobs-{command}") as jobs:
            yield jobs
        jobs.release()
        with suppress(OSError):
            jobs.folder.rmdir()

    def begin(self, task: Task, baseline: "Run | None" = None) -> None:
        """Record what is about to be trained. Earlier results stay until new ones replace them."""
        experiment, data, layers = task.experiment, task.data, quantum_layers(task.network).items()
        baseline = baseline or self.companion(BASELINE)
        write_bytes(self.experiment_file, tomli_w.dumps(experiment.to_table()).encode())
        manifest = {
            "format": RUN_FORMAT,
            "finished": False,
            "classes": data.classes,
            "shape": list(data.shape),
            "data_fingerprint": data.fingerprint,
            "validation_fingerprint": data.validation_fingerprint,
            "preparation": data.preparation.to_json() if data.preparation else None,
            "as_given": data.as_given,
            "identity": experiment.identity(),
            "settings": with_notes({name: layer.settings.options for name, layer in layers}),
            "baseline": Path(os.path.relpath(baseline.folder, self.folder)).as_posix(),
            "versions": {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        }
        write_json(self.manifest_file, manifest)

    def finish(
        self, summary: Summary, weights: dict[str, Tensor], metrics: list[Measures], ledger: Ledger
    ) -> None:
        """Write the results. The summary vouches for the others: it goes first and comes last."""
        self.summary_file.unlink(missing_ok=True)
        of_loss = {name: t for name, t in weights.items() if name.startswith(LOSS_PREFIX)}
        write_tensors(self.weights_file, {k: t for k, t in weights.items() if k not in of_loss}, {})
        if of_loss:
            write_tensors(self.loss_file, of_loss, {})
        write_bytes(self.metrics_file, csv_text(metrics).encode())
        write_json(self.ledger_file, {"format": RUN_FORMAT, **ledger.state_dict()})
        write_json(self.summary_file, {"format": RUN_FORMAT, **summary})
        write_json(self.manifest_file, self.manifest | {"finished": True})

    def has_finished(self, experiment: Experiment) -> bool:
        """Whether its results are those of this very experiment, with nothing left to add."""
        return self.is_finished and not self._differences(experiment)

    def changes(self, experiment: Experiment, data: Dataset) -> list[str]:
        """What keeps this experiment from continuing the one that began here."""
        # A cosine schedule spans the whole run, so its length cannot change halfway.
        free = _EXTENSIBLE if experiment.training.schedule == "cosine" else _EXTENSIBLE | _LENGTH
        changes = [text for key, text in self._differences(experiment).items() if key not in free]
        if data.fingerprint != self.manifest["data_fingerprint"]:
            changes.append("the data differ")
        elif self.manifest["validation_fingerprint"] not in (None, data.validation_fingerprint):
            changes.append("the validation images differ")
        return changes

    def continued(self, experiment: Experiment, data: Dataset) -> Experiment:
        """The experiment as it goes on here, with the defaults that the run began with."""
        meanings = [self.with_its_choice(experiment)]
        if experiment.model is None:
            meanings.append(meanings[0].with_earlier_defaults())
        experiment = min(meanings, key=lambda each: len(self.changes(each, data)))
        if changes := self.changes(experiment, data):
            raise InputError(
                f"Cannot resume {self.folder}: {'; '.join(changes)}. "
                "Give only --out and --resume to continue it, or choose another --out."
            )
        if self._is_of_0_3 and any(self.folder.glob("jobs-train/*.json")):
            # Release 0.3 scored batch by batch, and may have paid for some of those jobs.
            return experiment.updated({"training.test_batch_size": experiment.training.batch_size})
        return experiment

    def with_its_choice(self, experiment: Experiment) -> Experiment:
        """The experiment with the values that this run gave to the options that were left out."""
        chosen = experiment.chosen or self.experiment().chosen
        if self._is_of_0_3 and isinstance(experiment.model, nn.Module):
            defaults = QuantumOptions(**compat.earlier_defaults({}))
            chosen = dict.fromkeys(quantum_layers(experiment.model), defaults)
        return experiment.model_copy(update={"chosen": chosen})

    def check_free(self, resume: bool, overwrite: bool) -> None:
        """Refuse to train here if that would replace anything unasked."""
        if (self.folder / "sweep.json").exists():
            raise InputError(f"{self.folder} holds a sweep. Choose another --out.")
        if not self.exists or overwrite:
            return
        if not self.is_ours:
            raise InputError(
                f"{self.folder} holds files that a run would replace. Choose another --out."
            )
        if not resume:
            raise InputError(
                f"{self.folder} holds a run already. Continue it with --resume, replace it with "
                "--overwrite, or choose another --out."
            )

    def clear(self) -> None:
        """Remove this run's own files and no others, the last written first."""
        for inner in map(self.companion, (BASELINE, *CONTROLS)):
            if inner.folder.is_dir():
                inner.clear()
                inner.remove_if_empty()
        for path in reversed(self._files()):
            path.unlink(missing_ok=True)

    def remove_if_empty(self) -> None:
        with suppress(OSError):
            if [path.name for path in self.folder.iterdir()] == [".lock"]:
                (self.folder / ".lock").unlink()
            self.folder.rmdir()

    @property
    def _is_of_0_3(self) -> bool:
        """Whether release 0.3, or an earlier one, was the last to train here."""
        return "settings" not in self.manifest

    def _differences(self, experiment: Experiment) -> dict[str, str]:
        before, now = self.manifest["identity"], experiment.identity()
        if self._is_of_0_3:
            before, now = compat.comparable_identity(before), compat.comparable_identity(now)
        return {
            key: f"{key} was {before.get(key, 'unset')!r} and is now {now.get(key, 'unset')!r}"
            for key in sorted(before.keys() | now.keys())
            if before.get(key) != now.get(key)
        }

    def _files(self) -> list[Path]:
        return [path for name, path in vars(self).items() if name.endswith("_file")]


def weights_among(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The weights with which a checkpoint goes on."""
    return {k: t for k, t in tensors.items() if not (k.startswith(BEST) or MOMENT.fullmatch(k))}


@contextmanager
def folder_for(out: Folder | None, name: str) -> Iterator[Run]:
    """The folder ``out``, or a new one. Folders that were made for nothing are removed again."""
    wanted = Path("runs") if out is None else user_path(out)
    made = [folder for folder in (wanted, *wanted.parents) if not folder.exists()]
    if out is None:
        made.insert(0, out := claim_new_folder(name))
    try:
        yield Run(out)
    finally:
        for folder in made:
            Run(folder).remove_if_empty()


def claim_new_folder(name: str) -> Path:
    """Make the first of runs/NAME, runs/NAME-2, … that is free. No two callers get the same."""
    folders = _numbered_folders(name)
    try:
        Path("runs").mkdir(exist_ok=True)  # A broken link here would make every name look taken.
        while True:
            with suppress(FileExistsError):
                (folder := next(folders)).mkdir(parents=True)
                return folder
    except OSError as error:
        raise InputError(f"Cannot make {error.filename}: {error.strerror}. Give --out.") from error


def latest_folder(name: str) -> Path:
    """The last of runs/NAME, runs/NAME-2, … that holds a run, or else the first."""
    runs = [each for each in takewhile(Path.exists, _numbered_folders(name)) if Run(each).exists]
    return runs[-1] if runs else next(_numbered_folders(name))


def _numbered_folders(name: str) -> Iterator[Path]:
    stem = "".join(c if c.isalnum() or c in "-_" else "_" for c in name)[:100] or "run"
    yield Path("runs", stem)
    yield from (Path("runs", f"{stem}-{number}") for number in count(2))
