"""The layer's subroutines on their own."""

from typing import Any

import torch
from torch import Tensor

from qcnn_pl.backends.call import Call
from qcnn_pl.backends.registry import DEFAULT_BACKEND, load_backend
from qcnn_pl.core.convolution import Gradient
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.operands import MatrixPairs
from qcnn_pl.core.options import AUTO, takes_options
from qcnn_pl.core.tensors import as_tensor, working_dtype
from qcnn_pl.readouts.base import Readout
from qcnn_pl.readouts.tomography import SignRule
from qcnn_pl.subroutines.methods import Methods
from qcnn_pl.subroutines.settings import OPTIONS, check_names, choose, options_of

_ESTIMATION = options_of("estimation")


@takes_options({name: OPTIONS[name] for name in _ESTIMATION})
def inner_product(a: Any, b: Any, *, backend: Any = DEFAULT_BACKEND, **options: Any) -> Tensor:
    """Estimate the inner product of each row of ``a`` with each row of ``b``.

    Each entry is within 2ε‖a_p‖‖b_q‖ of the truth, except with probability Δ. The result
    carries no gradient.

    Args:
        a: Shaped (P, d), or one vector.
        b: Shaped (Q, d), or one vector.
        backend: As for :class:`QuantumConv2d`.
        {options}

    Returns:
        Shaped (P, Q), without the axis of an argument that was one vector.

    Raises:
        InputError: The shapes do not fit, a value is not finite, or an option is out of range.

    >>> qc.inner_product([[3.0, 4.0]], [[-3.0, -4.0], [0.0, 0.0]], shots=100)
    tensor([[-25.,   0.]])
    """
    check_names(options, _ESTIMATION)
    a, b = as_tensor(a, "a"), as_tensor(b, "b")
    if not (a.ndim in (1, 2) and b.ndim in (1, 2) and a.shape[-1] == b.shape[-1] > 0):
        raise InputError(
            f"a and b must be (P, d) and (Q, d); got {tuple(a.shape)} and {tuple(b.shape)}."
        )
    patches, kernels = (torch.atleast_2d(x).to(a.device, working_dtype(a, b)) for x in (a, b))
    settings, call = choose(options, (1, a.shape[-1])), Call("inner_product", load_backend(backend))
    settings.check_effect(options, call.backend)
    estimation = Methods(settings, call.backend).estimation
    with call.running(patches, kernels):
        (products,) = call.perform([estimation.step(MatrixPairs(patches, kernels))])
    result = products[0, 0].T.reshape(a.shape[:-1] + b.shape[:-1]).contiguous()
    # Adding 0 turns the −0 of a zero vector into 0.
    return result.to(torch.promote_types(a.dtype, b.dtype)) + 0.0


def tomography(
    x: Any,
    delta: float | str | None = AUTO,
    *,
    backend: Any = DEFAULT_BACKEND,
    sign_rule: SignRule = "symmetric",
    readout: str | Readout = "tomography",
) -> Tensor:
    """Load a tensor as one state and read it back by ℓ∞ tomography (Algorithm 3).

    Each of the two stages takes ⌈36 ln d / δ²⌉ shots. With high probability every entry is within
    (1 + √2)·δ‖x‖ of the truth. The norm is taken as known.

    Args:
        x: Of any shape.
        delta: The precision. By default it is at most 0.1, and gives each entry at least 16
            copies. ``None`` returns a copy.
        backend: As for :class:`QuantumConv2d`.
        sign_rule: ``"symmetric"``, or ``"paper"`` for Algorithm 3 as it is written.
        readout: ``"interference"`` takes one stage of that many shots. It has no bias, but it does
            not keep that bound for a few entries that are far above the rest. It may also be a
            :class:`Readout` of your own.

    Returns:
        The estimate, in the shape and scale of ``x``.

    Raises:
        InputError: A value is not finite, or an option is out of range.

    >>> qc.tomography([0.0, -2.0, 0.0], delta=0.1)
    tensor([ 0., -2.,  0.])
    """
    x, call = as_tensor(x, "x"), Call("tomography", load_backend(backend))
    options = {"delta": delta, "sign_rule": sign_rule, "readout": readout}
    settings = choose(options, (1, max(x.numel(), 1)), call.backend.runs_circuits)
    settings.check_effect(options, call.backend)
    if delta is None or not x.numel():
        return x.clone()
    vectors = Gradient(x.to(working_dtype(x)).reshape(1, -1))
    with call.running(x):
        (estimate,) = call.perform([Methods(settings, call.backend).gradient_step(vectors)])
    return estimate.reshape(x.shape).to(x.dtype) + 0.0
