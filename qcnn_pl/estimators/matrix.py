"""The matrix estimator: one circuit for each patch gives its cosines with all the kernels."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pennylane.measurements import ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits.gate_counts import loading_gates, reflection_gates
from qcnn_pl.circuits.matrix import KernelFrame, check_frame_size, interfere_in_frame, matrix_test
from qcnn_pl.compiled.threads import piece_count
from qcnn_pl.core.circuit import Block
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import CompiledDraws, Draws, array, flat
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.precision import register_size
from qcnn_pl.core.rows import PickedRows
from qcnn_pl.core.tensors import as_states, exact_sum
from qcnn_pl.estimators.base import (
    Estimator,
    Precision,
    TalliedPairCircuit,
    share_by_weight,
    whole_shots,
)

#: Pairs in one piece of the fused draw, and the fewest patches that fill a vector instruction.
_PIECE, _FEWEST_PATCHES = 2**12, 16
#: The multiplications from which a spectral norm is worth remembering, and how many are kept.
_WORTH_REMEMBERING, _REMEMBERED = 2**20, 4096

_spectral_norms: dict[bytes, Tensor] = {}


class MatrixTest(TalliedPairCircuit):
    """:func:`matrix_test` on each patch. Its tally for kernel q is n(0, q) − n(1, q).

    Attributes:
        shots: Shaped (images, groups, 1, patches), and 0 where no circuit is run.
    """

    shots: Tensor
    takes_picked_rows = joins_kernels = True

    def __init__(self, pairs: Pairs, precision: Precision) -> None:
        self.pairs, self.device = pairs, pairs.kernels.device
        self.shots = self._shots(precision)

    @cached_property
    def kernel_counts(self) -> Tensor:
        """Q for each group: how many of its kernels are not zero."""
        return self.pairs.kernel_norms.count_nonzero(dim=1)

    @cached_property
    def spectral_norms(self) -> Tensor:
        """s for each group: the largest singular value of its unit kernels, from 1 to √Q."""
        return spectral_norms(self.pairs.kernels, self.pairs.kernel_norms)

    @property
    def references(self) -> Tensor:
        """The even superposition of each group: 1/√Q for a kernel, and 0 for a zero kernel."""
        counts = self.kernel_counts.clamp(min=1).double()
        return self.pairs.kernel_norms.sign() / counts.sqrt()[:, None]

    @property
    def gains(self) -> Tensor:
        """s√Q for each group, which turns a difference of frequencies into a cosine."""
        return self.spectral_norms * self.kernel_counts.double().sqrt()

    @cached_property
    def shot_cost(self) -> Cost:
        """One query loads the joint state, and one applies the kernels."""
        most_kernels = int(self.kernel_counts.max())
        wires = register_size(self.pairs.dimension + most_kernels)
        gates = loading_gates(1 + wires) + most_kernels * reflection_gates(wires)
        return Cost(0, 1, 2, 1 + wires, gates)

    @cached_property
    def cost(self) -> Cost:
        """A group with fewer kernels than the most has fewer reflections."""
        missing = self.kernel_counts.max() - self.kernel_counts
        spared = sum(
            fewer * exact_sum(self.shots[:, missing == fewer])
            for fewer in missing[missing > 0].unique().tolist()
        )
        saving = spared * reflection_gates(self.shot_cost.wires - 1)
        return super().cost + Cost(two_qubit_gates=-saving)

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        patches, (mirrors,), (reference,) = operands
        return interfere_in_frame(patches, KernelFrame(mirrors, reference))

    def on_vectors(self, inputs: Any, weight: Any) -> ProbabilityMP:
        return matrix_test(inputs, weight)

    def blocks(self, size: int) -> Iterator[Block]:
        _, groups, kernels, positions = self.shape
        for group in self.shots.any(dim=(0, 2, 3)).nonzero()[:, 0]:
            live = self.pairs.kernel_norms[group].nonzero()[:, 0]
            states = as_states(self.pairs.kernels[group, live].double())
            frame = KernelFrame.of(states, self.shot_cost.wires - 1)
            shots = self.shots[:, group, 0]
            # Patches with equal shots can share a job, so they are put side by side.
            ordered = shots.nonzero()[shots[shots > 0].argsort(stable=True)]
            for chosen in ordered.split(size):
                image, position = chosen.T
                patches = as_states(self.pairs.patches(image, group.expand_as(image), position))
                operands = PickedRows.all_of(patches), frame.mirrors[None], frame.reference[None]
                rows = (image * groups + group)[:, None] * kernels + live
                places = rows * positions + position[:, None]
                yield Block(places.cpu().numpy(), operands, shots[image, position].cpu().numpy())

    def check_gates(self) -> None:
        check_frame_size(int(self.kernel_counts.max()), self.shot_cost.wires - 1)

    @cached_property
    def kept_outcomes(self) -> list[int]:
        count, half = int(self.kernel_counts.max()), 2 ** (self.shot_cost.wires - 1)
        return [*range(count), *range(half, half + count)]

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        branches = counts.reshape(len(counts), 2, -1)[:, :, : block.places.shape[1]]
        return branches[:, 0] - branches[:, 1]

    def law(self) -> Tensor:
        """The chances of (0, q) and then of (1, q), for each patch. The rest are not listed."""
        reference = self.references[:, :, None]
        signal = self.pairs.cosines() * reference.sign() / self.spectral_norms[:, None, None]
        return torch.cat([signal + reference, signal - reference], dim=2).mT.square() / 4

    def expected(self) -> Tensor:
        return self.pairs.cosines() / self.gains[:, None, None]

    def fused_draw(self, draws: CompiledDraws) -> Tensor:
        arrays = self.pairs.arrays(gains=self.spectral_norms[:, None])
        return self._fused_differences(draws, arrays, self.references)

    def draw(self, draws: Draws) -> Tensor:
        return self._differences(draws, self.law())

    def draw_scrambled(self, draws: Draws, fidelity: float) -> Tensor:
        coins = self.references.sign() * (1 - fidelity) / 2**self.shot_cost.wires
        if fidelity or not isinstance(draws, CompiledDraws):
            return self._differences(draws, self.law() * fidelity + coins.repeat(1, 2)[:, None])
        # Coin flips have the law of no signal against a weak reference.
        products = self.pairs.kernels.new_zeros(math.prod(self.shape))
        silent = products, self.pairs.patch_norms.flatten(0, 1), self.pairs.kernel_norms
        return self._fused_differences(draws, map(array, silent), 2 * coins.sqrt())

    def _fused_differences(
        self, draws: CompiledDraws, arrays: Iterable[np.ndarray], references: Tensor
    ) -> Tensor:
        from qcnn_pl.compiled.counts import PairArrays, draw_differences

        width = max(_FEWEST_PATCHES, _PIECE // self.shape[2])
        arguments = width, PairArrays(*arrays), array(references), flat(self.shots)
        out = self.shots.new_empty(self.shape, dtype=torch.float64)
        pieces = piece_count(self.shots.numel(), width)
        draws.fill(out.view(-1), draw_differences, pieces, *arguments)
        return out

    def _differences(self, draws: Draws, chances: Tensor) -> Tensor:
        counts = draws.multinomial(self.shots, chances.flatten(0, 2), complete=False)
        plus, minus = counts.view(chances.shape).mT.chunk(2, dim=2)
        return (plus - minus).contiguous()

    def _shots(self, precision: Precision) -> Tensor:
        if precision.given is not None:
            return precision.given
        per_pixel: int | Tensor = precision.shots or self._shots_within(*precision.bound)
        whole_shots(per_pixel * self.kernel_counts.double())
        per_patch = (per_pixel * self.kernel_counts)[:, None]
        shots = (per_patch * (self.pairs.patch_norms > 0))[:, :, None]
        if precision.allocation == "uniform":
            return shots
        # The variance of a patch's products, summed over the kernels, is about this weight
        # squared over its shots.
        kernel_weights = torch.linalg.vector_norm(self.pairs.kernel_norms, dim=1)
        weights = self.pairs.patch_norms * (self.spectral_norms * kernel_weights)[:, None]
        return share_by_weight(weights[:, :, None], [exact_sum(image) for image in shots])

    def _shots_within(self, epsilon: float, failure_probability: float) -> Tensor:
        """Shots for each pixel that keep its cosine within 2ε, by Bernstein's inequality.

        One shot adds 0 or ±s√Q, with variance (s² + (Q − 2)·cos²)/2.
        """
        error, kernels = 2 * epsilon, self.kernel_counts.clamp(min=1)
        variance = (self.spectral_norms**2 + (kernels - 2).clamp(min=0)) / 2
        spread = 2 * variance + 2 / 3 * (self.gains + 1) * error
        return whole_shots((spread * math.log(2 / failure_probability) / error**2 / kernels).ceil())


class Matrix(Estimator):
    """Unbiased, with variance (s² + (Q − 2)·cos²)/2N when a patch has N shots.

    For the same total of shots, that is up to 2Q/s² times below the Hadamard test's variance.
    Each shot takes about Q times the gates.
    """

    name = "matrix"
    joins_kernels = True

    def circuits(self, pairs: Pairs, precision: Precision) -> list[MatrixTest]:
        return [MatrixTest(pairs, precision)]

    def decode(self, circuits: Sequence[MatrixTest], counts: Sequence[Tensor]) -> Tensor:
        (circuit,), (differences,) = circuits, counts
        return differences * (circuit.gains[:, None, None] / circuit.shots)


def spectral_norms(kernels: Tensor, kernel_norms: Tensor) -> Tensor:
    """The largest singular value of each group's unit kernels, from 1 to √Q.

    A large layer's takes far longer than its convolution, so it is remembered. The key comes from
    the weights' values, because a tensor's version misses a change made through ``.data``.
    """
    if kernels.numel() * min(kernels.shape[1:]) < _WORTH_REMEMBERING:
        return _largest_singular_values(kernels, kernel_norms)
    key = _fingerprint(kernels, kernel_norms)
    if (found := _spectral_norms.get(key)) is None:
        found = _largest_singular_values(kernels, kernel_norms).cpu()
        if len(_spectral_norms) >= _REMEMBERED:
            _spectral_norms.clear()
        _spectral_norms[key] = found
    return found.to(kernels.device, copy=True)


def _largest_singular_values(kernels: Tensor, kernel_norms: Tensor) -> Tensor:
    units = (kernels / kernel_norms[..., None]).nan_to_num_(nan=0.0)
    gram = units @ units.mT if units.shape[1] <= units.shape[2] else units.mT @ units
    return torch.linalg.eigvalsh(gram)[:, -1].clamp(min=1).sqrt()


def _fingerprint(kernels: Tensor, kernel_norms: Tensor) -> bytes:
    """A hash of each kernel's norm and of its product with a fixed random vector.

    The norm shows a change of any weight's size, and the product a change of signs or of order.
    Hashing the weights themselves would take longer than the convolution.
    """
    generator = torch.Generator("cpu").manual_seed(0)
    probe = torch.randn(kernels.shape[2], generator=generator, device="cpu").to(kernels)
    summary = torch.stack([kernel_norms, (kernels @ probe).double()]).cpu().numpy()
    return hashlib.blake2b(repr(kernels.shape).encode() + summary.tobytes()).digest()
