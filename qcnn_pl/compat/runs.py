"""What the experiments, run folders, job journals and ledgers of earlier releases leave unsaid."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

EARLIER_PRESETS = {path.stem: path for path in Path(__file__).with_name("presets").glob("*.toml")}

#: The keys that format 1 counted in an experiment's identity even at their defaults, by table or
#: by type of layer. This list never grows.
ALWAYS_COUNTED = {
    "": "seed backend",
    "data": "mean std test_fraction",
    "quantum": "estimator epsilon failure_probability shots allocation cap sigma eta pool "
    "pool_size delta product sign_rule mask_cap backward_sigma",
    "training": "mode optimizer learning_rate momentum weight_decay schedule init batch_size "
    "epochs baseline device",
    "quantum layer": "stride padding dilation groups bias padding_mode",
    "pool layer": "mode size",
}


def earlier_defaults(given: Mapping[str, object]) -> dict[str, object]:
    """The values with which releases up to 0.3 filled in the options that these leave out."""
    defaults = {"epsilon": 0.1, "sigma": 0.5, "delta": 0.1, "sign_rule": "paper"}
    replaced = {"epsilon": "shots", "sigma": "eta"}
    return {
        name: value
        for name, value in defaults.items()
        if name not in given and replaced.get(name) not in given
    }


def comparable_identity(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Up to 0.3 nothing was chosen, and a model's note hashed a ``repr`` that has since changed."""
    model = {"model": identity["model"].rpartition(" ")[0]} if "model" in identity else {}
    return {key: value for key, value in identity.items() if key != "chosen"} | model


def noted_text(model: Any) -> str:
    """The repr of a model, with its quantum layers as release 0.3 spelt them.

    Stored runs know a user's model by the hash of this text, so it must never change.
    """
    text = repr(model)
    for layer in model.modules():
        settings: Any = getattr(layer, "settings", None)
        if not (hasattr(layer, "backend") and hasattr(settings, "given")):
            continue
        if hasattr(layer, "in_features"):
            sizes, shape = f"{layer.in_features}, {layer.out_features}", {}
        else:
            sizes = f"{layer.in_channels}, {layer.out_channels}, kernel_size={layer.kernel_size}"
            ones, zeros = (1,) * layer.axes, (0,) * layer.axes
            shape = {"stride": ones, "padding": zeros, "groups": 1, "dilation": ones}
            shape |= {"padding_mode": "zeros", "output_padding": zeros}
        usual = shape | {"bias": True, "backend": None}
        usual |= {name: getattr(type(settings), name) for name in settings.options}
        usual |= earlier_defaults({})
        values = {name: getattr(layer, name, usual[name]) for name in shape}
        values |= {"bias": layer.bias is not None, "backend": layer.backend.name}
        values |= settings.options | dict(settings.given)
        words = [f"{name}={value!r}" for name, value in values.items() if value != usual[name]]
        text = text.replace(f"({layer.extra_repr()})", f"({', '.join([sizes, *words])})")
    return text


def manifest_defaults(has_summary: bool) -> dict[str, object]:
    """Format 1 knew no validation, and its summary was what marked a run as finished."""
    return {"finished": has_summary, "validation_fingerprint": None}


def with_majority(summary: Mapping[str, Any]) -> Any:
    """The accuracy of always guessing one class, from the confusion matrix if there is one."""
    sizes = [sum(row) for row in summary.get("confusion") or ()]
    return {"majority_accuracy": max(sizes) / sum(sizes), **summary} if sizes else summary


def first_keys(processor: str, seed: int | None, requests: Sequence[Any]) -> set[str]:
    """A round's keys in a journal of format 1, which left the seed out if it lay in the cache."""
    keys = set()
    for own_seed in (seed, ""):
        digest = hashlib.sha256(f"{processor} {own_seed}".encode())
        for shape, angles, shots, _ in requests:
            digest.update(repr(shape).encode() + shots.astype(np.int64).tobytes())
            digest.update(np.rint(angles * 1e4).astype(np.int64).tobytes())
        keys.add(digest.hexdigest()[:24])
    return keys


def upgraded_entry(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 named neither processor nor angles, and left a job's fee out of its seconds.

    With no processor, a job is booked only if it is used again. Its run may have booked the others.
    """
    if record.pop("format", 1) == 1:
        record |= {"processor": "", "marks": None, "seconds": record["seconds"] + 2}
    return record


class Uncounted(int):
    """The gates, which 0.1 did not count. Adding cannot make them known, so no sum is shown."""

    def __add__(self, other: int) -> "Uncounted":
        return self

    __radd__ = __add__

    def __format__(self, spec: str) -> str:
        return "not counted"


def restored(counts: dict[str, int]) -> dict[str, int]:
    """The counts of a saved entry. One that took no shot is known to have had no gates."""
    return {"two_qubit_gates": Uncounted() if counts["shots"] else 0} | counts


def counted(counts: dict[str, int]) -> dict[str, int]:
    """Only the counts that are known."""
    return {name: count for name, count in counts.items() if not isinstance(count, Uncounted)}
