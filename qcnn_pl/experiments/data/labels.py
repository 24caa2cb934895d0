"""From labels as a source spells them to numbered classes, or to the targets of a regression."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from natsort import natsorted

from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data.parts import Data, Part, some, warn

MAX_CLASSES = 1000
_REGRESSION = 'To predict numbers, set training.task = "regression".'
_ONE_LABEL = "Give one label for each sample, or train with your own model= and loss=."
_MISSING = {"nan", "?", "n/a", "#n/a", "null"}


@lru_cache(maxsize=4 * MAX_CLASSES, typed=True)
def label_text(label: object) -> str:
    """One spelling for each class: 7, 7.0 and " 7" are the same, as are accents from any system."""
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = unicodedata.normalize("NFC", text).strip()
    # "007" is a name and stays one; a number with a point or an exponent is a float written out.
    if re.fullmatch(r"-?\d+([.,]\d*([eE][-+]?\d\d?)?|[eE][-+]\d\d)", text):
        return str(int(number(text))) if number(text).is_integer() else text
    return text


def number(text: str) -> float:
    """The number that a text spells, with a decimal point or comma; or else NaN."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def naturally_sorted(texts: Iterable[str]) -> list[str]:
    """In an order that puts 9 before 10, and is otherwise that of the characters' codes."""

    # natsort would take accents off their letters, which would renumber stored runs' classes.
    def as_bytes(text: str) -> str:
        return text.encode(errors="surrogateescape").decode("ascii", "surrogateescape")

    return natsorted(sorted(texts), key=as_bytes)


def spelt_rows(part: Part) -> list[str]:
    """All of each sample's labels as one text."""
    return [" ".join(map(label_text, row)) for row in _rows(part).tolist()]


def class_labels(part: Part) -> list[str]:
    """One label for each sample, which the part may give as a one-hot row."""
    rows = _rows(part)
    if rows.shape[1] == 1:
        return [label_text(label) for label in rows[:, 0].tolist()]
    if not np.isin(rows, (0, 1)).all():
        raise InputError(f"{part.source} has rows of labels that are not one-hot. {_REGRESSION}")
    if (rows.sum(axis=1) != 1).any():
        raise InputError(f"{part.source} has multi-label targets. {_ONE_LABEL}")
    return [str(place) for place in rows.argmax(axis=1)]


def find_classes(parts: Sequence[Part], keys: Data) -> tuple[list[str], list[str]]:
    """The classes in order: their names, and their labels in the source. Training comes first."""
    by_part = [Counter(class_labels(part)) for part in parts]
    sizes: Counter[str] = sum(by_part, Counter())
    found, training = naturally_sorted(sizes), parts[0]
    if keys.classes is None and (doubt := _doubt(parts, by_part, sizes)):
        raise InputError(f"{doubt} If they are meant as classes, list them in data.classes.")
    if not 2 <= len(sizes) <= MAX_CLASSES:
        raise InputError(
            f"{training.source} has {len(sizes):,} labels ({some(found, most=3)}), not from 2 to "
            f"{MAX_CLASSES:,}. Check that they are the classes."
        )
    if (lonely := [name for name in found if sizes[name] == 1]) and max(sizes.values()) > 2:
        warn(f"{training.source} has only one image of each of {lonely[:10]}. Mend any misspelt.")
    if missing := [name for name in found if name.lower() in _MISSING]:
        warn(f"In {training.source}, {missing[0]!r} counts as a class. If it is none, remove it.")
    if untrained := naturally_sorted(sizes.keys() - by_part[0].keys()):
        warn(f"{training.source} has no sample of {some(untrained)}, which cannot be learnt.")

    if keys.classes is None:
        names = list(training.names.classes)
        return names if found == [str(place) for place in range(len(names))] else found, found
    names = [label_text(name) for name in keys.classes]
    for labels in (names, [str(place) for place in range(len(names))], found):
        if len(labels) == len(names) and set(found) <= set(labels):
            return names, labels
    raise InputError(
        f"data.classes has {len(names)} names, but {training.source} has the {len(found)} labels "
        f"{some(found)}. Give one name for each, in that order."
    )


def find_targets(training: Part) -> tuple[str, ...]:
    """The names of a regression's targets."""
    count = _rows(training).shape[1]
    numbered = [f"target {place}" for place in range(1, count + 1)] if count > 1 else ["target"]
    return tuple(training.names.label_columns or numbered)


def class_numbers(part: Part, classes: Sequence[str], labels: Sequence[str]) -> np.ndarray:
    """The class of each sample, which the part may give by its name or by its label."""
    numbers = {text: place for texts in (classes, labels) for place, text in enumerate(texts)}
    given = class_labels(part)
    if unknown := set(given) - numbers.keys():
        raise InputError(
            f"{part.source} has the label {min(unknown)!r}, not among {some(classes, 30)}. Mend "
            "it, or train with every class listed in data.classes."
        )
    return np.array([numbers[label] for label in given], dtype=np.int64)


def target_values(part: Part, targets: Sequence[str]) -> np.ndarray:
    """A row of float64 for each sample, in the source's own units."""
    rows = _rows(part)
    is_text = rows.dtype.kind not in "biuf"
    values = np.vectorize(number)(rows.astype(str)) if is_text else rows.astype(np.float64)
    is_sound = (np.abs(values) < 1e38).all(axis=1) & (values.shape[1] == len(targets))
    if not is_sound.all():
        raise InputError(
            f"{part.source} has the label {spelt_rows(part)[is_sound.argmin()][:60]!r}, not a "
            f"finite number for {some(targets)}. Mend it, or for classes leave out training.task."
        )
    return values


def _rows(part: Part) -> np.ndarray:
    labels = part.labels
    assert labels is not None
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise InputError(f"{part.source} has labels that are NaN. Label or remove those samples.")
    if labels.ndim > 2 and labels.size > len(labels):
        raise InputError(f"{part.source} has a map for each sample. {_ONE_LABEL}")
    return labels.reshape(len(labels), math.prod(labels.shape[1:]))


def _doubt(parts: Sequence[Part], by_part: list[Counter[str]], sizes: Counter[str]) -> str | None:
    """Why these labels cannot be meant as classes, and what to set."""
    training = parts[0]
    are_numbers = all(math.isfinite(number(label)) for label in sizes)
    # An array's labels are those that its author gave. A column or a folder may be the wrong one.
    ways = [_REGRESSION] * are_numbers + [training.how_to_label] * bool(training.identifiers)
    advice = " ".join(ways) or "Give each class several samples."
    fractions = [label for label in sizes if are_numbers and not number(label).is_integer()]
    # A folder's name is a name, even if it is 0.5.
    if fractions and training.kind != "pictures":
        return f"{training.source} has labels with fractions, such as {fractions[0]}. {advice}"
    lonely = sum(size == 1 for size in sizes.values())
    if lonely > 4 and ((are_numbers and lonely > len(sizes) / 4) or len(sizes) > sizes.total() / 2):
        return (
            f"{training.source} has {len(sizes):,} labels for {sizes.total():,} samples, and "
            f"{lonely:,} of them occur only once. {advice}"
        )
    for part, labels in zip(parts, by_part, strict=True):
        if not labels & by_part[0]:
            return (
                f"{part.source} has the labels {some(naturally_sorted(labels))}, but the training "
                f"part has {some(naturally_sorted(by_part[0]))}. Spell them alike."
            )
    return None
