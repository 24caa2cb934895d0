"""Run the whole of Algorithm 1 as one circuit, on a small image."""

import math
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.backends.protocol import Call
from qcnn_pl.backends.registry import DEFAULT_BACKEND, load_backend
from qcnn_pl.backends.tensors import as_tensor, to_numpy
from qcnn_pl.circuits.coherent import Layout, coherent_layer
from qcnn_pl.errors import InputError
from qcnn_pl.ledger import Cost
from qcnn_pl.precision import amplitude_queries
from qcnn_pl.settings import Settings


class CoherentSamples(NamedTuple):
    """The kept shots of :func:`coherent_convolution`, in random order.

    Attributes:
        patch: p of each shot, counted along the rows of the output.
        kernel: q of each shot.
        value: The measured f(Ȳ) of each shot.
        feature_map: Shaped (kernels, height, width): each pixel's first value, or 0 if unseen.
        rounds: The rounds of amplitude amplification.
        success_rate: The share of shots that were kept.
        wires: The width of the circuit.
    """

    patch: Tensor
    kernel: Tensor
    value: Tensor
    feature_map: Tensor
    rounds: int
    success_rate: float
    wires: int


def coherent_convolution(
    image: Any,
    kernels: Any,
    bias: Any = None,
    *,
    cap: float,
    shots: int = 1000,
    bits: int = 4,
    copies: int = 1,
    value_bits: int = 3,
    rounds: int | None = None,
    backend: Any = DEFAULT_BACKEND,
) -> CoherentSamples:
    """Convolve, activate and sample in superposition, with no measurement until the end.

    A pixel comes up with probability ∝ its value. The stride is 1 and there is no padding.

    Args:
        image: Shaped (channels, height, width), or (height, width).
        kernels: Shaped (kernels, channels, height, width), or without channels.
        bias: One number for each kernel.
        cap: C of capReLU. Values are multiples of C / (2^value_bits − 1), so keep it near the
            largest pixel.
        shots: Runs of the circuit.
        bits: The size of each phase register.
        copies: Phase registers, an odd number, whose median is the estimate.
        value_bits: The size of the value register.
        rounds: Rounds of amplitude amplification. By default a first run of ``shots`` without
            amplification measures the success rate, which sets them.
        backend: A device, as for :class:`QuantumConv2d`.

    >>> image = torch.tensor([[1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    >>> kernels = torch.tensor([[[2.0, 0.0], [0.0, 0.0]]])
    >>> qc.coherent_convolution(image, kernels, cap=2.0, shots=100).feature_map
    tensor([[[2., 0.]]])
    """
    # Imported here, so that `import qcnn_pl` does not load pydantic.
    from qcnn_pl.backends.device import DeviceBackend

    _check_counts(shots=(shots, 1), bits=(bits, 2), copies=(copies, 1), value_bits=(value_bits, 1))
    _check_counts(rounds=(0 if rounds is None else rounds, 0))
    if Settings(cap=cap).cap is None:
        raise InputError("cap must be a number: it is the range of the value register.")
    device = load_backend(backend)
    if not isinstance(device, DeviceBackend):
        raise InputError(f"{device.name} runs no circuits. Use a device, such as qcnn.qubit.")
    image, kernels, bias, size = _checked(image, kernels, bias)
    layout = Layout.of(math.prod(size), len(kernels), kernels[0].numel(), bits * copies, value_bits)
    device.check_width(sum(layout), partial(_what_would_fit, bits, copies))

    patches = torch.nn.functional.unfold(image, kernels.shape[2:]).T
    operands = (to_numpy(patches), to_numpy(kernels.flatten(1)))
    sizes: dict[str, Any] = {"cap": cap, "bits": bits, "copies": copies, "value_bits": value_bits}
    call = Call("coherent_convolution", device)

    def kept_counts(rounds: int) -> np.ndarray:
        queries = (2 * rounds + 1) * (1 + copies * (amplitude_queries(bits) - 1))
        call.charge("coherent_layer", Cost(1, shots, shots * queries, sum(layout)))
        circuit = partial(coherent_layer, *operands, bias=bias, rounds=rounds, **sizes)
        counts = device.runner.totals(circuit, (), sum(layout), int(shots), call.rng)
        return counts.reshape(2, 2**layout.patch, 2**layout.kernel, -1)[
            1, : len(patches), : len(kernels)
        ]

    if rounds is None:
        rate = kept_counts(0).sum() / shots
        rounds = int(math.pi / (4 * math.asin(math.sqrt(rate)))) if 0 < rate < 0.5 else 0
    counts = kept_counts(rounds)
    outcomes = call.rng.permutation(np.repeat(np.arange(counts.size), counts.ravel().astype(int)))
    patch, kernel, level = map(torch.from_numpy, np.unravel_index(outcomes, counts.shape))
    value = (level.double() * cap / (2**value_bits - 1)).to(image.dtype)
    pixels, first = np.unique(kernel * len(patches) + patch, return_index=True)
    feature_map = value.new_zeros(len(kernels), *size)
    feature_map.view(-1)[pixels] = value[first]
    return CoherentSamples(
        patch, kernel, value, feature_map, rounds, len(value) / shots, sum(layout)
    )


def _check_counts(**counts: tuple[Any, int]) -> None:
    for name, (value, lowest) in counts.items():
        if not isinstance(value, Integral) or int(value) < lowest:
            raise InputError(f"{name} must be a whole number from {lowest}; got {value!r}.")


def _checked(image: Any, kernels: Any, bias: Any) -> tuple[Tensor, Tensor, Any, tuple[int, int]]:
    """The operands with all their axes, and the height and width of the output."""
    image, kernels = as_tensor(image, "image"), as_tensor(kernels, "kernels")
    image = image[None] if image.ndim == 2 else image
    kernels = kernels[:, None] if kernels.ndim == 3 else kernels
    fits = image.ndim == 3 and kernels.ndim == 4 and kernels.shape[1] == len(image)
    if not (fits and kernels.numel() and all(np.less_equal(kernels.shape[2:], image.shape[1:]))):
        raise InputError(
            "Expected an image (channels, height, width) and kernels (count, channels, height, "
            f"width) that fit inside it; got {tuple(image.shape)} and {tuple(kernels.shape)}."
        )
    if bias is not None and (bias := to_numpy(as_tensor(bias, "bias"))).shape != (len(kernels),):
        raise InputError(f"bias must have one number for each kernel; got shape {bias.shape}.")
    height, width = (image.shape[1 + axis] - kernels.shape[2 + axis] + 1 for axis in range(2))
    return image, kernels, bias, (height, width)


def _what_would_fit(bits: int, copies: int, spare: int) -> str:
    phase_wires = bits * copies + spare
    fitting = [
        f"bits={min(bits, phase_wires // fewer)} with copies={fewer}"
        for fewer in dict.fromkeys((copies, 1))
        if phase_wires // fewer >= 2
    ]
    return (
        f"{' or '.join(fitting)} would fit." if fitting else "Use a smaller image or fewer kernels."
    )
