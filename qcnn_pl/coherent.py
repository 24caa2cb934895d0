"""Run the whole of Algorithm 1 as one circuit, on a small image."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from pennylane.measurements import ProbabilityMP
from torch import Tensor

from qcnn_pl.backends.call import Call
from qcnn_pl.backends.registry import DEFAULT_BACKEND, load_backend
from qcnn_pl.circuits import gate_counts
from qcnn_pl.circuits.coherent import Registers, coherent_layer
from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.errors import InputError, check_whole
from qcnn_pl.core.precision import amplitude_queries
from qcnn_pl.core.tensors import as_tensor, to_numpy
from qcnn_pl.subroutines.settings import choose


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

    Raises:
        InputError: The shapes do not fit, the backend is an emulation, or the circuit is too wide.

    >>> image = torch.tensor([[1.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    >>> kernels = torch.tensor([[[2.0, 0.0], [0.0, 0.0]]])
    >>> qc.coherent_convolution(image, kernels, cap=2.0, shots=100).feature_map
    tensor([[[2., 0.]]])
    """
    for name, count in {"shots": shots, "copies": copies, "value_bits": value_bits}.items():
        check_whole(name, count, lowest=1)
    check_whole("bits", bits, lowest=2)
    check_whole("rounds", 0 if rounds is None else rounds, lowest=0)
    if choose({"cap": cap}).cap is None:
        raise InputError("cap must be a number: it is the range of the value register.")
    call = Call("coherent_convolution", load_backend(backend))
    if call.backend.emulated:
        raise InputError(f"{call.backend.name} runs no circuits. Use a device, such as qcnn.qubit.")
    image, kernels, bias = _with_all_axes(image, kernels, bias)
    patches = torch.nn.functional.unfold(image, kernels.shape[2:]).T
    operands = (to_numpy(patches), to_numpy(kernels.flatten(1)))
    keywords = {"cap": cap, "bits": bits, "copies": copies, "value_bits": value_bits, "bias": bias}

    def circuit(rounds: int) -> _CoherentLayer:
        return _CoherentLayer(*operands, int(shots), {**keywords, "rounds": rounds})

    plain = circuit(0)
    with call.running(image, kernels):
        if rounds is None:
            call.admit([plain], [plain])
            rate = float(call.run(plain, "coherent_layer").sum()) / shots
            rounds = int(math.pi / (4 * math.asin(math.sqrt(rate)))) if 0 < rate < 0.5 else 0
        counts = call.run(circuit(rounds), "coherent_layer")[0].numpy()
    outcomes = call.rng.permutation(np.repeat(np.arange(counts.size), counts.ravel().astype(int)))
    patch, kernel, level = map(torch.from_numpy, np.unravel_index(outcomes, counts.shape))
    value = (level.double() * cap / (2**value_bits - 1)).to(image.dtype)
    pixels, first = np.unique(kernel * len(patches) + patch, return_index=True)
    size = np.subtract(image.shape[1:], kernels.shape[2:]) + 1
    feature_map = value.new_zeros(len(kernels), *size)
    feature_map.view(-1)[pixels] = value[first]
    return CoherentSamples(
        patch, kernel, value, feature_map, rounds, len(value) / shots, plain.cost.wires
    )


class _CoherentLayer(Circuit):
    """:func:`coherent_layer`. Its tally is the kept shots, shaped (1, patches, kernels, values)."""

    shots: int
    rows = 1
    device = torch.device("cpu")

    def __init__(
        self, patches: np.ndarray, kernels: np.ndarray, shots: int, keywords: dict[str, Any]
    ) -> None:
        self._patches, self._kernels, self.shots, self._keywords = patches, kernels, shots, keywords
        self._bits, self._copies = keywords["bits"], keywords["copies"]
        phases, value = self._bits * self._copies, keywords["value_bits"]
        self._layout = Registers.of(len(patches), len(kernels), patches.shape[1], phases, value)

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, len(self._patches), len(self._kernels), 2**self._layout.value

    @cached_property
    def shot_cost(self) -> Cost:
        layout, rounds = self._layout, self._keywords["rounds"]
        queries = 1 + self._copies * (amplitude_queries(self._bits) - 1)
        gates = gate_counts.coherent_gates(layout, self._bits, rounds)
        return Cost(0, 1, (2 * rounds + 1) * queries, sum(layout), gates)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        return coherent_layer(self._patches, self._kernels, **self._keywords)

    def blocks(self, size: int) -> Iterator[Block]:
        yield Block(np.zeros(1, dtype=int), (), self.shots)

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        _, patches, kernels, _ = self.shape
        by_register = counts.reshape(2, 2**self._layout.patch, 2**self._layout.kernel, -1)
        return by_register[1:, :patches, :kernels]

    def advice(self, max_wires: int) -> str:
        return "Use fewer bits or copies, a smaller image or fewer kernels."


def _with_all_axes(image: Any, kernels: Any, bias: Any) -> tuple[Tensor, Tensor, Any]:
    """The checked operands, with an axis for the channels."""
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
    return image, kernels, bias
