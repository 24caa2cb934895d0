"""The quantum dense layer."""

from typing import Any

import torch
from torch import Tensor, nn

from qcnn_pl.core.errors import InputError, check_whole
from qcnn_pl.core.options import takes_options
from qcnn_pl.nn.layer import LAYER_OPTIONS, QuantumLayer


@takes_options(LAYER_OPTIONS)
class QuantumLinear(QuantumLayer, nn.Linear):
    """A dense layer whose inner products are estimated (Allcock et al., arXiv:1812.03089).

    It is a convolution with one patch: output q is f(‖x‖ ‖w_q‖ c̄ + bias), for an estimate c̄ of
    the cosine between the input x and row q of the weight. Like :class:`QuantumConv2d`, it applies
    capReLU and samples its outputs. With ``signed=True`` it does neither, and so stands in for
    ``torch.nn.Linear``, as a network's last layer must.

    It takes every argument of ``torch.nn.Linear`` and shares its ``state_dict``. Its keywords and
    errors are those of :class:`QuantumConv2d`, except that it cannot pool.

    Keyword Args:
        {options}

    >>> layer = qc.QuantumLinear(8, 3, signed=True, estimator="matrix", shots=100)
    >>> layer(torch.rand(5, 8)).shape
    torch.Size([5, 3])
    """

    classical_type = nn.Linear
    axes = 0

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        arguments = {"in_features": in_features, "out_features": out_features}
        for name, count in arguments.items():
            check_whole(name, count, lowest=1)
        super().__init__(options, device, dtype, bias=bias, **arguments)

    def _check_shape(self, inputs: Tensor) -> None:
        if inputs.shape[-1:] != (self.in_features,):
            raise InputError(
                f"input must have shape (..., in_features={self.in_features}); "
                f"got {tuple(inputs.shape)}."
            )
