"""What a sweep has found so far: its cells, its choices, and the rows of ``results.csv``."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import TypeVar

from qcnn_pl.experiments.scores import Outcome, Runs, budget_mark, value_name
from qcnn_pl.experiments.sweeps.sweep_file import Choose, Place, Published
from qcnn_pl.formats.textfiles import Document, Table

T = TypeVar("T")
# New columns go at the end, so that a script which counts columns keeps working.
_COLUMNS = (
    *("status", "test_accuracy", "test_loss", "classical_test_accuracy", "classical_test_loss"),
    *("emulated", "circuits", "shots", "queries", "wires", "seconds", "steps"),
    *("stopped_by_budget", "error", "mark", "setting", "chosen", "chosen_for_twin"),
    *("two_qubit_gates", "majority_accuracy"),
    *(
        network + score
        for network in ("", "classical_")
        for score in ("test_auc", "test_balanced_accuracy", "validation_accuracy", "validation_auc")
    ),
)
#: Columns that end in these follow in the sweeps that have them, and then the controls' scores.
_OPTIONAL = ("_r2", "_rmse", "_pixel_accuracy", "processor_seconds", "amplified_queries")


@dataclass
class Cell:
    """One run of a sweep. Cells that differ only in their seed share the number of a setting."""

    key: str
    place: Place
    setting: int
    #: Empty until the cell has finished.
    outcome: Outcome = field(default_factory=dict)
    error: str | None = None

    @property
    def status(self) -> str:
        return "done" if self.outcome else "pending" if self.error is None else "failed"

    @property
    def state(self) -> str:
        """The status, or what a budget did to the cell."""
        return budget_mark(self.outcome) or self.status


@dataclass(frozen=True)
class Setting(Runs):
    """The finished cells that differ only in their seed."""

    number: int
    place: Place
    #: Whether no cell of this setting has failed or is still to run.
    complete: bool


class Results(Table):
    """The cells of a sweep. ``axes`` are the dotted keys that tell them apart."""

    name: str
    axes: list[str]
    cells: list[Cell]
    choose: Choose | None = None
    published: list[Published] = []  # noqa: RUF012

    def settings(self) -> list[Setting]:
        """The settings that have a finished cell."""
        return [
            Setting(done, cells[0].setting, cells[0].place, complete=len(done) == len(cells))
            for cells in grouped(self.cells, lambda cell: cell.setting)
            if (done := {cell.place["seed"]: cell.outcome for cell in cells if cell.outcome})
        ]

    def varying_axes(self) -> list[str]:
        """The axes, other than the seed, on which the cells take more than one value."""
        return [
            axis
            for axis in self.axes
            if axis != "seed" and len({repr(cell.place[axis]) for cell in self.cells}) > 1
        ]

    def compared_axes(self) -> list[str]:
        """The varying axes whose values are reported side by side, and not chosen among."""
        chosen = self.choose.over if self.choose else []
        return [axis for axis in self.varying_axes() if axis not in chosen]

    def choices(self) -> list[tuple[Setting, Setting | None]]:
        """The best settings of the QCNN and its baseline, at each place on the compared axes.

        The baseline chooses for itself among the same settings, so that it is tuned as carefully.
        A setting that lacks a seed cannot win, because its worst seed may be the one that failed.
        """
        if self.choose is None:
            return []
        candidates, compared = [s for s in self.settings() if s.complete], self.compared_axes()
        return [
            (best, _best(rivals, f"classical_{self.choose.by}"))
            for rivals in grouped(candidates, lambda s: [s.place[axis] for axis in compared])
            if (best := _best(rivals, self.choose.by))
        ]

    def doubts_about_choice(self) -> list[str]:
        """Why the chosen settings may not be the best of the whole grid."""
        if self.choose is None:
            return []
        by = self.choose.by
        rivals = {each.number for each in self.settings() if each.complete and each.values(by)}
        others = ", ".join(map(str, sorted({cell.setting for cell in self.cells} - rivals)))
        doubt = f"These settings lack a cell or its {by}, and took no part in the choice: {others}."
        return [doubt] if others else []

    def tally(self) -> str:
        """How many cells are finished, and what became of the others."""
        counts = Counter(cell.state for cell in self.cells)
        others = [f"{state.capitalize()}: {n}." for state, n in counts.items() if state != "done"]
        return " ".join([f"{counts['done']} of {counts.total()} cells are finished.", *others])

    def named_values(
        self, place: Place, axes: Sequence[str], taken: Collection[str] = ()
    ) -> dict[str, str]:
        """A place's values under short names, none of which is ``taken`` by another column.

        A key or a path stays whole if it must, to be told apart.
        """
        short = {axis: "data" if axis == "data.source" else axis.split(".")[-1] for axis in axes}
        uses, named = Counter([*short.values(), *taken]), {}
        for axis, name in short.items():
            value = value_name(place[axis])
            if isinstance(place[axis], str) and value != place[axis]:
                paths = {str(cell.place[axis]) for cell in self.cells}
                value = value if len(set(map(value_name, paths))) == len(paths) else place[axis]
            named[name if uses[name] == 1 else axis] = value
        return named

    def place_name(self, place: Place, axes: Sequence[str]) -> str:
        """Such as ``sigma=0.5, seed=1``."""
        return ", ".join(map("=".join, self.named_values(place, axes).items()))

    def rows(self) -> list[Document]:
        """The rows of ``results.csv``."""
        choices = self.choices()
        best = {setting.number for setting, _ in choices}
        best_for_baseline = {setting.number for _, setting in choices if setting}
        rows = []
        for cell in self.cells:
            known = {**cell.outcome, "status": cell.status, "error": cell.error}
            known |= {"setting": cell.setting, "mark": budget_mark(known) if cell.outcome else None}
            if self.choose:
                known["chosen"] = cell.setting in best
                known["chosen_for_twin"] = cell.setting in best_for_baseline
            row = {"sweep": self.name, "cell": cell.key, **cell.place}
            row |= {column: known.get(column) for column in _COLUMNS}
            # This column names what ran, and two profiles may name one device.
            if (backend := known.get("backend", row["backend"])) != row["backend"]:
                row |= {"backend": backend, "backend_setting": row["backend"]}
            row |= {k: v for k, v in known.items() if k.endswith(_OPTIONAL) and v is not None}
            for control, scores in (cell.outcome.get("controls") or {}).items():
                row |= {f"{control}_{key}": score for key, score in scores.items()}
            rows.append(row)
        columns = dict.fromkeys(column for row in rows for column in row)
        return [columns | row for row in rows]


def grouped(items: Iterable[T], key: Callable[[T], object]) -> list[list[T]]:
    """Items with equal keys, in the order in which the keys first appear."""
    groups: dict[str, list[T]] = {}
    for item in items:
        groups.setdefault(repr(key(item)), []).append(item)
    return list(groups.values())


def cells_at(places: dict[str, Place]) -> list[Cell]:
    """A cell under each key, with the combinations of all axes but the seed numbered from 1."""
    settings = grouped(places, lambda key: places[key] | {"seed": None})
    numbers = {key: number for number, keys in enumerate(settings, start=1) for key in keys}
    return [Cell(key, place, numbers[key]) for key, place in places.items()]


def _best(rivals: list[Setting], score: str) -> Setting | None:
    """A tie goes to the setting that the grid lists first."""
    scored = [setting for setting in rivals if setting.values(score)]
    best = min if score.endswith("loss") else max
    return best(scored, key=lambda setting: fmean(setting.values(score)), default=None)
