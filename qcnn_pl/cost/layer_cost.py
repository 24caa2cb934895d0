"""The cost of one layer: its counts, its classical work, and the paper's running times."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import compress, islice
from statistics import fmean
from typing import Any

import torch
from pennylane import estimator as resources
from torch import Tensor

from qcnn_pl import estimators
from qcnn_pl.core.convolution import Convolution, InputGradient, KernelGradient, ProductGradient
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.precision import amplitude_queries, median_copies, phase_bits, register_size
from qcnn_pl.cost.counts import Observation, backward_cost, forward_cost
from qcnn_pl.estimators.centring import CentredPairs
from qcnn_pl.subroutines.methods import Estimation

#: μ and κ are averaged over this many (image, group) matrices.
MATRICES = 16
_EXPONENTS = [step / 10 for step in range(11)]
#: Fields of a cost, by name.
Figures = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class NetworkCost:
    """The fields of :class:`LayerCost` that add up, summed over the calls of quantum layers.

    ``forward`` and ``backward`` are for the batch, and the rest for one image. Layers that stay
    classical are in no figure, and one that no layer has is ``None``.
    """

    name: str = "total"
    forward: Cost
    backward: Cost
    pixels: float
    classical_forward: float
    classical_backward: float
    is_bound: bool = False
    tiles_forward: float | None = None
    tiles_backward: float | None = None
    centring_forward: float | None = None
    centring_backward: float | None = None
    angles_forward: float | None = None
    angles_backward: float | None = None
    paper_forward: float | None = None
    paper_backward: float | None = None
    inspired_forward: float | None = None
    coherent_queries: float | None = None
    toffoli_with_qram: float | None = None
    t_with_qram: float | None = None
    toffoli_without_qram: float | None = None
    t_without_qram: float | None = None


@dataclass(frozen=True, kw_only=True)
class LayerCost(NetworkCost):
    """One call of a layer: ``forward`` and ``backward`` for the batch, the rest for one image.

    A figure is ``None`` where its effect is off, or its matrix is zero.

    Attributes:
        name: The layer's path in the model.
        forward: What the ledger counts.
        is_bound: Whether ``forward`` is not exact. It is an upper bound after the first layer, with
            an adaptive estimator and with tiles, and an expected value with ``coherent``.
        backward: An upper bound on what the ledger counts.
        pixels: Output pixels, H'W'D'.
        dimension: The length of a patch, HWD.
        largest_norms: M, the largest ‖A_p‖‖F_q‖, averaged over images.
        mean_activation: E[f].
        amplification: √(C / E[f]); 1 for a signed layer.
        mu_patches: μ(A).
        mu_upstream: μ(G).
        mu_kernels: μ(F).
        kappa_kernel_gradient: κ(AᵀG).
        kappa_input_gradient: κ(GFᵀ).
        classical_forward: Multiply-adds.
        classical_backward: Multiply-adds.
        tiles_forward: The classical multiply-adds that weigh tiles, one for each tile of each pair.
        tiles_backward: The same for gradients that are estimated.
        centring_forward: The classical multiply-adds that find the offsets and add them back.
        centring_backward: The same for a kernel gradient that is estimated.
        angles_forward: The classical operations that set up and decode the circuits of
            ``estimator="image"``: its angles and its factorisations.
        angles_backward: The same for gradients that are estimated.
        centred_forward: The cosine between the products and the share of them that centring adds
            classically. A device that gives only noise still gets that share right.
        centred_backward: The same for the kernel gradient.
        paper_forward: σ·H'W'D' · M√C / (ε√E[f]).
        paper_backward: ((μ(A) + μ(G))·κ(AᵀG) + (μ(G) + μ(F))·κ(GFᵀ)) · ln(1/δ) / δ².
        inspired_forward: H'W'D' · M²C / (ε²·E[f]), for the quantum-inspired algorithm.
        coherent_queries: Oracle queries of the coherent circuit, with its constants.
        toffoli_with_qram: Toffoli gates of that circuit, if a query costs one.
        t_with_qram: Its T gates beside the Toffoli gates, all in the Fourier transform.
        toffoli_without_qram: Toffoli gates if the data are loaded from lookup tables.
        t_without_qram: The same as ``t_with_qram``, since lookups take only Toffoli gates.
        images: The images of the batch. For a dense layer, the vectors that it was given.
    """

    dimension: int
    largest_norms: float
    mean_activation: float
    amplification: float | None = None
    mu_patches: float | None = None
    mu_upstream: float | None = None
    mu_kernels: float | None = None
    kappa_kernel_gradient: float | None = None
    kappa_input_gradient: float | None = None
    centred_forward: float | None = None
    centred_backward: float | None = None
    images: int = 1


def layer_cost(seen: Observation, threshold: float) -> LayerCost:
    largest_norms = float(seen.convolution.largest_scales.mean())
    mean_activation = float(seen.maps.double().mean())
    settings = seen.layer.settings
    is_adaptive = settings.estimates and estimators.find(settings.estimator).adaptive
    return LayerCost(
        name=seen.name,
        forward=forward_cost(seen),
        backward=backward_cost(seen),
        is_bound=is_adaptive or settings.coherent or bool(settings.tile) or not seen.is_first,
        pixels=seen.convolution.pixels,
        dimension=seen.convolution.dimension,
        largest_norms=largest_norms,
        mean_activation=mean_activation,
        classical_forward=seen.multiply_adds,
        classical_backward=seen.multiply_adds * len(seen.dearest_gradients()),
        images=len(seen.maps),
        **_classical_work(seen),
        **_forward_times(seen, largest_norms, mean_activation),
        **_backward_times(seen, threshold),
    )


def _classical_work(seen: Observation) -> Figures:
    """The part of each estimated product that is not the circuits'."""
    methods, real = seen.methods, seen.convolution
    products: list[tuple[str, Estimation, Convolution]] = []
    if seen.layer.settings.estimates:
        products.append(("forward", methods.estimation, real))
    if methods.settings.estimates_gradients and seen.upstream is not None:
        maps = real.as_maps(seen.upstream)
        both: list[ProductGradient] = [InputGradient(real, maps), KernelGradient(real, maps)]
        for gradient in compress(both, seen.needs_gradient):
            pairs = gradient.pairs()
            estimation = methods.gradient_estimation(gradient, pairs.dimension)
            products.append(("backward", estimation, pairs))

    figures: Figures = defaultdict(float)
    for direction, estimation, pairs in products:
        images, groups, kernels, patches = pairs.shape
        length, work = pairs.dimension, {}
        if estimation.tile and length > estimation.tile:
            work["tiles"] = math.prod(pairs.shape) * math.ceil(length / estimation.tile)
        if estimation.estimator.takes_images:
            circuits: Any = estimation.estimator.circuits(pairs, estimation.precision)
            work["angles"] = sum(circuit.arithmetic for circuit in circuits)
        if estimation.centre:
            work["centring"] = groups * (images * patches * (length + kernels) + kernels * length)
            share, whole = CentredPairs(pairs).offset_products.flatten(), pairs.exact().flatten()
            figures[f"centred_{direction}"] = float(torch.cosine_similarity(share, whole, 0, 1e-30))
        for kind, multiply_adds in work.items():
            figures[f"{kind}_{direction}"] += multiply_adds / len(seen.maps)
    return figures


def _forward_times(seen: Observation, largest_norms: float, mean_activation: float) -> Figures:
    settings, dimension = seen.layer.settings, seen.convolution.dimension
    if settings.signed:
        amplification = 1.0
    elif mean_activation:
        amplification = math.sqrt((settings.cap or float(seen.maps.max())) / mean_activation)
    else:
        return {}
    if not settings.estimates:
        return {"amplification": amplification}
    epsilon, failure_probability = settings.precision.bound
    _, groups, kernels, patches = seen.maps.shape
    pixels = groups * kernels * patches
    preparations = (settings.draws(pixels) or pixels) * amplification
    bits = phase_bits(epsilon)
    runs = preparations * median_copies(failure_probability)
    queries, data_wires = amplitude_queries(bits), register_size(dimension)
    # Each run of amplitude estimation takes all patches and kernels in superposition.
    reflection = _count("Toffoli", resources.MultiControlledX(data_wires + 1, data_wires))
    reflections, t_gates = (2**bits - 1) * reflection, _count("T", resources.QFT(bits))
    # Without QRAM, a query prepares both matrices, and all queries together stay within ε.
    widths = (register_size(groups * rows) + data_wires for rows in (patches, kernels))
    query = sum(loader_toffoli(wires, epsilon / queries) for wires in widths)
    return {
        "amplification": amplification,
        "paper_forward": preparations * largest_norms / epsilon,
        "inspired_forward": pixels * (amplification * largest_norms / epsilon) ** 2,
        "coherent_queries": runs * (queries - 1) + preparations,
        "toffoli_with_qram": runs * (reflections + queries),
        "toffoli_without_qram": runs * (reflections + queries * query),
        "t_with_qram": runs * t_gates,
        "t_without_qram": runs * t_gates,
    }


def _backward_times(seen: Observation, threshold: float) -> Figures:
    convolution, delta = seen.convolution, seen.layer.settings.delta
    samples = defaultdict(list)
    for image, group in islice(convolution.images_and_groups(), MATRICES):
        patches, kernels = convolution.patch_matrix(image, group), convolution.kernels[group]
        values = {"mu_patches": mu(patches), "mu_kernels": mu(kernels.T)}
        if seen.upstream is not None:
            upstream = seen.upstream[image, group].T
            values["mu_upstream"] = mu(upstream)
            values["kappa_kernel_gradient"] = kappa(patches.T @ upstream, threshold)
            if seen.needs_gradient[0]:
                values["kappa_input_gradient"] = kappa(upstream @ kernels, threshold)
        for name, value in values.items():
            if value is not None:
                samples[name].append(value)
    means = {name: fmean(values) for name, values in samples.items()}
    factors = {"kappa_kernel_gradient": "mu_patches", "kappa_input_gradient": "mu_kernels"}
    known = factors.keys() & means.keys()
    terms = [(means[factors[name]] + means["mu_upstream"]) * means[name] for name in known]
    if terms and delta is not None:
        means["paper_backward"] = sum(terms) * max(1, math.log(1 / delta)) / delta**2
    return means


def mu(matrix: Tensor) -> float | None:
    """μ(M) = min(‖M‖_F, √(s_2p(M) · s_2(1−p)(Mᵀ))) / ‖M‖, over p = 0, 0.1, … 1.

    s_p(M) is the largest Σ_j |M_ij|^p of any row. A zero matrix has no μ.
    """
    if not matrix.any():
        return None
    matrix = matrix.double() / matrix.abs().max()
    magnitudes, present = matrix.abs(), matrix != 0

    def largest_sum(power: float, axis: int) -> float:
        return float((magnitudes**power * present).sum(dim=axis).max())

    mixed = min(largest_sum(2 * p, 1) * largest_sum(2 - 2 * p, 0) for p in _EXPONENTS) ** 0.5
    return min(float(matrix.norm()), mixed) / float(torch.linalg.matrix_norm(matrix, ord=2))


def kappa(matrix: Tensor, threshold: float) -> float | None:
    """The condition number over the singular values above ``threshold`` times the largest.

    Gradients are often singular, so the paper drops the small values. A zero matrix has no κ.
    """
    if not matrix.any():
        return None
    values = torch.linalg.svdvals(matrix.double())
    return float(values[0] / values[values > threshold * values[0]].min())


@cache
def loader_toffoli(wires: int, precision: float) -> int:
    """Prepare a state of N = 2^wires entries from select-swap lookup tables, in O(√N) gates.

    The method is that of Low, Kliuchnikov and Schaeffer, arXiv:1812.00954. It rotates by adding
    each angle into a phase-gradient state, so it needs no T gate beyond its Toffoli gates.
    """
    angle_bits = math.ceil(math.log2(math.pi / precision))
    # PennyLane's default, and its None, both look up one entry at a time, at a cost of O(N).
    # Looking up d of n angles at once takes 2n/d + d·(bits + 1) gates, least at √(2n/(bits + 1)).
    powers = (math.ceil((level - math.log2(angle_bits + 1)) / 2) for level in range(wires + 1))
    depths = [2 ** max(0, power) for power in powers]
    loader = resources.QROMStatePreparation(wires, precision, select_swap_depths=depths)
    return _count("Toffoli", loader)


def _count(gate: str, operator: resources.ResourceOperator) -> int:
    return resources.estimate(operator).gate_counts.get(gate, 0)
