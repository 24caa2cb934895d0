"""What a model that an earlier release saved holds differently from today's.

Its profile may lack keys, a folded normalisation lay in its layer's weight and bias, and a
processor's backend was of another class.
"""

from abc import ABC
from functools import partial
from importlib import import_module
from posixpath import commonpath
from typing import Any, Self

from pydantic import BaseModel


class GainsLaterKeys(BaseModel):
    """A table that takes the default of each key that was added after it was pickled."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        values = vars(self.model_construct()) | state["__dict__"]
        super().__setstate__(state | {"__dict__": values})


def attach_norm(norm: Any) -> None:
    """In a model that was saved whole, a bias that folding had added moves to the normalisation."""
    layer = norm.layer
    if vars(norm).pop("carries_bias"):
        bias, layer.bias = layer.bias, None
        if "bias" in norm._buffers:
            del norm.bias
            norm.bias = bias
        else:
            norm.running_mean = -bias.detach()
    layer.folded = norm.scale_and_shift


def accept_first_states(model: Any, norm: Any) -> None:
    """Let a model load a ``state_dict`` of release 0.1, which has no key of the normalisation."""
    paths = [name.replace(".", "/") for name in (*_names(model, norm.layer), *_names(model, norm))]
    parent = model.get_submodule(commonpath(paths).replace("/", "."))
    parent.register_load_state_dict_pre_hook(partial(complete_state, norm))


def complete_state(norm: Any, parent: Any, state: dict[str, Any], prefix: str, *_: object) -> None:
    bias_keys = [f"{prefix}{name}.bias" for name in _names(parent, norm.layer)]
    norm_keys = [f"{prefix}{name}." for name in _names(parent, norm)]
    own, missing = norm.state_dict(), {}
    has_statistics = any(key + name in state for key in norm_keys for name in own)
    if not has_statistics and any(key in state for key in bias_keys):
        neutral = {"weight": 1.0, "running_var": 1 - norm.eps}
        missing = {name: t.new_full(t.shape, neutral.get(name, 0)) for name, t in own.items()}
        if norm.layer.bias is None:
            for key in state.keys() & bias_keys:
                missing["running_mean"] = -state.pop(key)
    elif has_statistics and "num_batches_tracked" in own:
        # Torch's own normalisation does without this count too.
        missing = {"num_batches_tracked": own["num_batches_tracked"]}
    for key in norm_keys:
        for name, value in missing.items():
            state.setdefault(key + name, value)


def keep_state(*_: object) -> None:
    """Stands for the hook that moved the bias whenever a stored model was saved again."""


def reopen(backend: Any, state: dict[str, Any]) -> None:
    """Make a backend that is being unpickled into today's, if it was on one of IBM's processors."""
    vars(backend).update(state)
    if not (profile := state["runner"].profile).device.startswith("ibm."):
        return
    # This package lies below the backends, so it names them as a pickle does.
    sampler = import_module("qcnn_pl.backends.ibm.sampler").IbmSampler
    backend.__class__ = import_module("qcnn_pl.backends.processors.backend").ProcessorBackend
    backend.profile, backend.tariff, backend.bills_seconds = profile, profile.tariff, True
    backend._remake = partial(sampler, profile.device, **profile.options)
    for name in ("runner", "workers", "_packing", "_is_transformed"):
        vars(backend).pop(name, None)


class IbmBackend(ABC):  # noqa: B024  As a backend's class is, so that it can become one.
    __setstate__ = reopen


class Packing:
    """An ``IbmBackend`` held this and a ``Limits``. Their fields follow from its profile."""

    def __new__(cls, *_: object) -> Self:
        return super().__new__(cls)


def _names(model: Any, wanted: Any) -> list[str]:
    return [name for name, m in model.named_modules(remove_duplicate=False) if m is wanted]
