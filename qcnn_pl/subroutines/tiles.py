"""Cut vectors into tiles, so that a circuit's size does not depend on theirs.

a·f = Σ ‖a_j‖‖f_j‖·cos_j, over tiles j. An estimator is given the tiles as groups of short pairs,
and does not know what they are.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.compiled.threads import share
from qcnn_pl.core.circuit import Circuit, Rounds, Step, together
from qcnn_pl.core.draws import CompiledDraws, array, new_rng
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.operands import MatrixPairs, Pairs
from qcnn_pl.core.tensors import is_finite
from qcnn_pl.estimators.base import SUBROUTINE, Estimator, Precision, whole_shots

#: About how many numbers the tiles of a chunk take, and those of a round.
_CHUNK, _ROUND = 2**19, 2**21
#: However long the patches are, a chunk has enough of them to fill a vector instruction.
_FEWEST_PATCHES = 16
_MOST_SHOTS = torch.iinfo(torch.int64).max


def tiled(estimator: Estimator, pairs: Pairs, precision: Precision, tile: int) -> Step:
    """The inner products, from circuits on at most ``tile`` entries."""
    _, _, kernels, _ = pairs.shape
    if pairs.dimension <= tile and not (estimator.joins_kernels and kernels > tile):
        return estimator.step(pairs, precision)
    tiling = _Tiling(estimator, pairs, precision, tile)
    step = Step(SUBROUTINE, tiling, tiling.rounds(), estimator.adaptive)
    if estimator.takes_shots:
        return replace(step, ceiling=tiling.ceiling())
    return replace(step, classical_queries=sum(each.classical_queries for each in tiling.steps()))


class _Tiling:
    """The work on all tiles, cut into chunks of some patches against some kernels.

    No chunk is kept. Each is made when it is needed, and from its own seed, so that it has the same
    circuits whether it is run or only priced.
    """

    def __init__(self, estimator: Estimator, pairs: Pairs, precision: Precision, tile: int) -> None:
        self._estimator, self._pairs, self._precision = estimator, pairs, precision
        self._tile, self._seed = min(tile, pairs.dimension), int(new_rng().integers(2**63))
        self._kernel_tiles = _cut(pairs.kernels, self._tile)
        images, groups, kernels, positions = pairs.shape
        patches = images * positions
        self._shape = (groups, kernels, patches)
        # A circuit that holds many kernels would grow with their number, so they are cut too.
        self._height = min(tile, kernels) if estimator.joins_kernels else kernels
        per_patch = len(self._kernel_tiles) * (self._height + self._tile // 4)
        width = min(max(_FEWEST_PATCHES, _CHUNK // per_patch), patches)
        self._chunks = [
            (slice(kernel, kernel + self._height), slice(patch, min(patch + width, patches)))
            for patch in range(0, patches, width)
            for kernel in range(0, kernels, self._height)
        ]
        self._round_size = max(1, _ROUND // (per_patch * width))

    def __iter__(self) -> Iterator[Circuit]:
        return (circuit for step in self.steps() for circuit in step.circuits)

    def steps(self) -> Iterator[Step]:
        return map(self._step, range(len(self._chunks)))

    def ceiling(self) -> list[Circuit]:
        """One tile for each chunk, with all the shots among them. It is priced without cutting."""
        ones = self._kernel_tiles.new_ones(self._height, self._tile)
        tile = MatrixPairs(ones[:1], ones if self._estimator.joins_kernels else ones[:1])

        def with_shots(shots: int) -> list[Circuit]:
            given = torch.full((1, 1, 1, 1), min(shots, _MOST_SHOTS), device=ones.device)
            return list(self._estimator.circuits(tile, replace(self._precision, given=given)))

        mean = int(replace(self._precision, allocation="uniform").shots_for(self._pairs))
        each, left_over = divmod(mean * self._pairs.live_count, len(self._chunks))
        return with_shots(each + 1) * left_over + with_shots(each) * (len(self._chunks) - left_over)

    def rounds(self) -> Rounds[Tensor]:
        products, steps = self._pairs.kernels.new_empty(self._shape), self.steps()
        for start in range(0, len(self._chunks), self._round_size):
            chunks = self._chunks[start : start + self._round_size]
            results = yield from together([next(steps).rounds for _ in chunks])
            for chunk, result in zip(chunks, results, strict=True):
                products[:, *chunk] = result
        if not is_finite(products):
            raise InputError(f"{self._estimator.name}.decode returned NaN or infinite cosines.")
        return products.unflatten(2, (self._pairs.shape[0], -1)).movedim(2, 0).contiguous()

    @cached_property
    def _totals(self) -> Tensor:
        """The shots of each whole pair, shaped (groups, kernels, patches of all images)."""
        shots = self._precision.shots_for(self._pairs)
        if isinstance(shots, Tensor):
            return shots.movedim(0, 2).flatten(2).double().cpu()
        return torch.tensor(float(shots), dtype=torch.float64, device="cpu").expand(self._shape)

    def _step(self, number: int) -> Step:
        """The products of one chunk, shaped (groups, kernels, patches)."""
        kernels, patches = self._chunks[number]
        tiles = MatrixPairs(
            _cut(self._patches(patches), self._tile), self._kernel_tiles[:, kernels]
        )
        if self._estimator.takes_shots:
            draws = CompiledDraws(np.random.default_rng([self._seed, number]))
            totals = self._totals[:, kernels, patches]
            return _with_shared_shots(self._estimator, tiles, self._precision, totals, draws)
        # Errors of 2ε‖a_j‖‖f_j‖ add up to at most 2ε‖a‖‖f‖, unless one of the tiles fails.
        groups = self._shape[0]
        each = self._precision.failure_probability * groups / len(self._kernel_tiles)
        step = self._estimator.step(tiles, replace(self._precision, failure_probability=each))
        return step.then(lambda products: products[0].unflatten(0, (groups, -1)).sum(dim=1))

    def _patches(self, some: slice) -> Tensor:
        """These patches of all images, shaped (groups, patches, dimension)."""
        kernels, positions = self._pairs.kernels, self._pairs.shape[3]
        groups = torch.arange(len(kernels), device=kernels.device)
        numbers = torch.arange(some.start, some.stop, device=kernels.device)
        group, number = groups.repeat_interleave(len(numbers)), numbers.repeat(len(groups))
        rows = self._pairs.patches(number // positions, group, number % positions)
        return rows.unflatten(0, (len(groups), -1))


def _cut(vectors: Tensor, tile: int) -> Tensor:
    """From (groups, vectors, dimension) to (groups × tiles, vectors, tile)."""
    groups, count, dimension = vectors.shape
    whole, rest = divmod(dimension, tile)
    tiles = vectors.new_empty(groups, whole + (rest > 0), count, tile)
    tiles[:, :whole] = vectors[..., : whole * tile].unflatten(2, (whole, tile)).transpose(1, 2)
    tiles[:, whole:, :, :rest] = vectors[:, None, :, whole * tile :]
    tiles[:, whole:, :, rest:] = 0
    return tiles.flatten(0, 1)


def _with_shared_shots(
    estimator: Estimator, tiles: Pairs, precision: Precision, totals: Tensor, draws: CompiledDraws
) -> Step:
    """Tile j gets n_j shots, with mean N·w_j/S for weights w_j = ‖a_j‖‖f_j‖ that add up to S.

    The estimate (S/N)·Σ n_j·cos_j is unbiased even where n_j is often 0. The shots are drawn
    independently, one from each Nth of the weight, so that Hadamard tests give a variance of at
    most S²/N. Evenly spaced shots would not, because tiles can repeat with their spacing.
    """
    from qcnn_pl.compiled.tiles import add_up, stratify

    groups, kernels, patches = totals.shape
    patch_norms = tiles.patch_norms.view(groups, -1, patches).cpu()
    kernel_norms = kernel_weights = tiles.kernel_norms.view(groups, -1, kernels).cpu()
    if estimator.joins_kernels:  # One circuit serves all kernels, and each counts alike.
        shares = (kernel_norms / kernel_norms.norm(dim=1, keepdim=True)).nan_to_num_()
        kernel_weights = shares.norm(dim=2, keepdim=True)
        totals = (totals * kernel_norms.any(dim=1)[..., None]).sum(dim=1, keepdim=True)
    whole_shots(totals)
    weights = torch.empty(totals.shape, dtype=torch.float64, device="cpu")
    shots = torch.empty((*kernel_weights.shape, patches), dtype=torch.int64, device="cpu")
    operands = map(array, (patch_norms, kernel_weights, totals, weights))
    draws.fill(shots, stratify, math.prod(totals.shape[:2]), *operands)

    def products(cosines: Tensor) -> Tensor:
        found = cosines.double().cpu().reshape(groups, -1, kernels, patches)
        factors = (kernel_norms / kernel_weights).nan_to_num_()
        sums = found.new_empty(groups, kernels, patches)
        arrays = map(array, (found, shots, factors, sums))
        share(add_up, groups * kernels, torch.get_num_threads(), *arrays)
        return sums.mul_(weights / totals.clamp(min=1)).to(cosines.device)

    given = shots.flatten(0, 1)[None].to(tiles.kernels.device)
    return estimator.cosine_step(tiles, replace(precision, given=given)).then(products)
