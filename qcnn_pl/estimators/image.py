"""The image estimator: one circuit for each image gives all the pixels of its convolution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from pennylane.measurements import ProbabilityMP
from torch import Tensor

from qcnn_pl.circuits.image import REFERENCE_SHARE, ImageLayout, image_test
from qcnn_pl.circuits.matrix import KernelFrame, check_frame_size
from qcnn_pl.circuits.vectors import as_rows
from qcnn_pl.core.circuit import Block, Circuit, Rounds, Step
from qcnn_pl.core.convolution import Convolution
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import Draws
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.tensors import careful_norms, exact_sum, to_numpy
from qcnn_pl.estimators.base import SUBROUTINE, Estimator, Precision, share_by_weight, whole_shots
from qcnn_pl.estimators.matrix import spectral_norms

#: About how many pixels the circuits of one round hold.
_PIXELS_IN_A_ROUND = 2**21
#: How much of the reference's amplitude, and of a pixel's, reaches each of the two outcomes.
_REFERENCE, _SIGNAL = (REFERENCE_SHARE / 2) ** 0.5, ((1 - REFERENCE_SHARE) / 2) ** 0.5
#: What turns the difference of the two outcomes' chances into the product of those amplitudes.
_GAIN = 1 / (4 * _REFERENCE * _SIGNAL)


@dataclass(eq=False)
class ImageTest(Circuit):
    """:func:`image_test` on each of some images. A pixel's tally is n(0, p, q) − n(1, p, q).

    The kernels do not span the first axis of an image. In a kernel gradient it holds the layer's
    input channels, which all meet the same maps, and otherwise its size is 1.

    Attributes:
        images: Of norm 1, shaped (rows, channels, *size).
        weights: Each row's kernels, of norm 1 or 0.
        dampings: √K·s for each row, which divides its pixels.
        scales: λ for each row and kernel, which turns an amplitude into a pixel.
    """

    pairs: Convolution = field()
    layout: ImageLayout
    images: Tensor
    weights: Tensor
    dampings: Tensor
    scales: Tensor
    shots: Tensor

    def __post_init__(self) -> None:
        self.device = self.images.device

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.scales.shape, self.layout.positions)

    @property
    def rows(self) -> int:
        return int(self.shots.count_nonzero())

    @property
    def shot_cost(self) -> Cost:
        """One query loads the image, and one applies the kernels."""
        return Cost(0, 1, 2, self.layout.wires, self.layout.gates)

    @property
    def arithmetic(self) -> int:
        """The classical operations that set these circuits up and decode them.

        A loaded number takes four: a square, a division, a root and an arctangent. A frame takes
        two Gram matrices with their eigenvalues, a QR factorisation, and Q + 1 vectors to load.
        """
        kernels = self.layout.kernels
        length = self.weights[0, 0].numel() * self.pairs.geometry.groups + kernels
        frame = (2 * kernels**2 + 5 * kernels + 4) * length + 6 * kernels**3
        image = 4 * self.images[0].numel() + kernels * self.layout.positions
        return self.rows * image + frame * (self.rows if self.pairs.across_images else 1)

    @cached_property
    def references(self) -> Tensor:
        """The even superposition: 1/√n for each row and kernel, and 0 for a zero kernel."""
        live = self.scales.sign()
        return live / (live.sum(dim=1, keepdim=True) * self.layout.positions).clamp(min=1).sqrt()

    def function(self, *operands: np.ndarray) -> ProbabilityMP:
        images, (mirrors,), (reference,) = operands
        return self.layout.interfere(images, KernelFrame(mirrors, reference))

    def on_vectors(self, inputs: Any, weight: Any) -> ProbabilityMP:
        return image_test(inputs, as_rows(weight))

    def blocks(self, size: int) -> Iterator[Block]:
        shots, frame = self.shots.cpu().numpy(), None
        for number in np.unique(shots[shots > 0]):
            alike, step = np.flatnonzero(shots == number), 1 if self.pairs.across_images else size
            for rows in np.split(alike, range(step, len(alike), step)):
                if frame is None or self.pairs.across_images:
                    frame = self.layout.frame(to_numpy(self.weights[rows[0]]))
                operands = to_numpy(self.images[rows]), frame.mirrors[None], frame.reference[None]
                yield Block(rows, operands, int(number))

    def check_gates(self) -> None:
        check_frame_size(self.layout.kernels, len(self.layout.kernel))

    @cached_property
    def kept_outcomes(self) -> list[int]:
        return self.layout.outcomes.ravel().tolist()

    def tally(self, counts: np.ndarray, block: Block) -> np.ndarray:
        if counts.shape[1] > len(self.kept_outcomes):
            counts = counts[:, self.kept_outcomes]
        branches = counts.reshape(len(counts), *self.layout.outcomes.shape)
        return branches[:, 0] - branches[:, 1]

    def law(self) -> Tensor:
        """The chances of the kept outcomes, for each row."""
        signal, reference = _SIGNAL * self._amplitudes(), _REFERENCE * self.references[..., None]
        return torch.stack([reference + signal, reference - signal], dim=1).flatten(1).square_()

    def draw(self, draws: Draws) -> Tensor:
        return self._differences(draws, self.law())

    def draw_scrambled(self, draws: Draws, fidelity: float) -> Tensor:
        size = len(self.shots), self.layout.outcomes.size
        coins = self.scales.new_full(size, (1 - fidelity) / 2**self.layout.wires)
        return self._differences(draws, coins + fidelity * self.law() if fidelity else coins)

    def on(self, pairs: Pairs, shots: int | Tensor) -> Self:
        raise self.lacks("expected tally")

    def advice(self, max_wires: int) -> str:
        return "Use smaller images or fewer channels, estimator='matrix', or backend='emulator'."

    def _differences(self, draws: Draws, chances: Tensor) -> Tensor:
        plus, minus = draws.multinomial(self.shots, chances, complete=False).chunk(2, dim=1)
        return (plus - minus).reshape(self.shape)

    def _amplitudes(self) -> Tensor:
        """y for every pixel, from one convolution in which each row has groups of its own."""
        geometry, rows = self.pairs.geometry, len(self.images)
        images, weights = self.images.flatten(0, 1).transpose(0, 1), self.weights.flatten(0, 1)
        if geometry.rank:
            weights = weights[:, :, 0]
        else:  # Torch has groups only in convolutions.
            images, geometry = images[..., None], Geometry((1,), (1,), (1,), groups=geometry.groups)
        pixels = replace(geometry, groups=rows * geometry.groups).convolve(images, weights)
        return pixels.transpose(0, 1).reshape(self.shape) / self.dampings[:, None, None]


class Image(Estimator):
    """Unbiased. From N shots, a pixel has the variance λ²(1/3 + (n − 1)y²)/N.

    No patch is formed, so the noise follows the norm of the image and lies evenly on its pixels.
    """

    name = "image"
    takes_images = True

    def circuits(self, pairs: Pairs, precision: Precision) -> list[ImageTest]:
        convolution = _as_convolution(pairs)
        (images, weights), geometry = _by_image(convolution), convolution.geometry
        steps = (1, *geometry.stride), (1, *geometry.dilation)
        layout = ImageLayout(images.shape[1:], weights.shape[1:], *steps)

        images, image_norms = _normalised(images, 1)
        weights, kernel_norms = _normalised(weights, 2)
        dampings = (
            _spectral_norms(weights, geometry.groups).expand(len(images)) * layout.shifts**0.5
        )
        scales = (dampings * image_norms)[:, None] * kernel_norms

        pixels = scales.count_nonzero(dim=1).double() * layout.positions
        # λ over the norms of a kernel and of a patch that has the image's mean square.
        ratios = dampings * (images[0].numel() / weights[0, 0].numel()) ** 0.5
        shots = _shots(precision, pixels, ratios)
        total, live = exact_sum(shots), max(1, int(shots.count_nonzero()))
        if convolution.across_images:  # All the images estimate the same pixels.
            total = max(total // live, live)
        shares = careful_norms(scales) if precision.allocation == "norm" else shots.double()
        if precision.allocation == "norm" or convolution.across_images:
            shots = share_by_weight(shares[None], [total])[0] * (shares > 0)

        weights = weights.expand(len(images), *weights.shape[1:])
        rows = max(1, _PIXELS_IN_A_ROUND // (layout.kernels * layout.positions))
        parts = (tensor.split(rows) for tensor in (images, weights, dampings, scales, shots))
        return [ImageTest(convolution, layout, *part) for part in zip(*parts, strict=True)]

    def step(self, pairs: Pairs, precision: Precision) -> Step:
        circuits = self.circuits(pairs, precision)
        step = self._step(SUBROUTINE, circuits, _products(circuits))
        if isinstance(pairs, Convolution):
            return step
        return step.then(lambda products: products.transpose(0, 3))


def _products(circuits: Sequence[ImageTest]) -> Rounds[Tensor]:
    """Y ≈ 2λ√(n/3)·(n₀ − n₁)/N. A kernel gradient's images are added up as they come."""
    convolution, found = circuits[0].pairs, []
    for circuit in circuits:
        (differences,) = yield [circuit]
        gains = _GAIN * circuit.scales / (circuit.references * circuit.shots[:, None])
        found.append(differences * gains.nan_to_num_(nan=0.0, posinf=0.0)[..., None])
        if convolution.across_images:
            found = [torch.cat(found).sum(dim=0, keepdim=True)]
    products = torch.cat(found)
    if convolution.across_images:
        products = products[0].unflatten(1, (convolution.shape[0], -1)).transpose(0, 1)
    return products.reshape(convolution.shape).to(convolution.weight.dtype).contiguous()


def _as_convolution(pairs: Pairs) -> Convolution:
    """Plain rows, as :func:`inner_product` has them, are the inputs of a dense layer."""
    if isinstance(pairs, Convolution):
        return pairs
    rows = torch.arange(pairs.shape[3], device=pairs.kernels.device)
    return Convolution(pairs.patches(0 * rows, 0 * rows, rows), pairs.kernels[0], Geometry())


def _by_image(convolution: Convolution) -> tuple[Tensor, Tensor]:
    """The images and the weights of :class:`ImageTest`. A weight that all rows share comes once."""
    padded, weight = convolution.padded, convolution.weight
    if not convolution.across_images:
        return padded[:, :, None], weight[None, :, :, None]
    # Such pairs have the batch for their channels, and the layer's channels for their batch.
    images = padded.unflatten(1, (convolution.geometry.groups, -1)).transpose(0, 2)
    return images, weight.transpose(0, 1)[:, :, None, None]


def _normalised(tensor: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The tensor divided by its norms over the axes from this one on, and those norms."""
    norms = careful_norms(tensor.flatten(axis))
    units = tensor.flatten(axis) / norms.where(norms > 0, 1)[..., None]
    return units.to(tensor.dtype).reshape(tensor.shape), norms


def _spectral_norms(weights: Tensor, groups: int) -> Tensor:
    """s for each row. Groups share no channel, so it is the largest of theirs."""
    kernels = weights.flatten(2).unflatten(1, (groups, -1)).flatten(0, 1)
    return spectral_norms(kernels, kernels.any(dim=2).double()).view(-1, groups).amax(dim=1)


def _shots(precision: Precision, pixels: Tensor, ratios: Tensor) -> Tensor:
    """For each image. With ε, they follow from Bernstein's inequality.

    For the ratio r, a shot adds 0 or ±2r√(n/3) to a cosine, with variance r²/3 + (n − 1)·cos².
    """
    if precision.shots is not None:
        return whole_shots(precision.shots * pixels)
    epsilon, failure_probability = precision.bound
    error, variance = 2 * epsilon, ratios**2 / 3 + (pixels - 1).clamp(min=0)
    spread = 2 * variance + 2 / 3 * (_GAIN * ratios * pixels.sqrt() + 1) * error
    return whole_shots(
        (spread * math.log(2 / failure_probability) / error**2).ceil() * pixels.sign()
    )
