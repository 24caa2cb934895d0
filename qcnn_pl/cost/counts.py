"""The circuits, shots, queries and gates that the ledger would count, from one exact pass."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain, compress

import torch
from torch import Tensor, nn

from qcnn_pl.backends.call import Backend
from qcnn_pl.backends.registry import load_backend
from qcnn_pl.conversion.batches import Inputs
from qcnn_pl.conversion.copies import exact_copy, quantum_layers
from qcnn_pl.conversion.watching import LayerCall, watching
from qcnn_pl.core.circuit import Circuit, Step
from qcnn_pl.core.convolution import Convolution, InputGradient, KernelGradient, ProductGradient
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.cost.scores import OfOutput
from qcnn_pl.nn.classical import pool
from qcnn_pl.nn.conv import QuantumConvTranspose
from qcnn_pl.nn.layer import QuantumLayer
from qcnn_pl.readouts.tomography import MOST_SHOTS_PER_COPY
from qcnn_pl.subroutines.methods import Methods
from qcnn_pl.subroutines.settings import Settings
from qcnn_pl.subroutines.superposition import Superposition


@dataclass
class Observation:
    """One call of a layer.

    Attributes:
        path: The layer's in the model. It is empty for a lone layer.
        layer: The user's own layer, with its settings.
        maps: f(Y), shaped (images, groups, kernels, patches).
        upstream: G in the same shape, or ``None`` where no gradient came.
        needs_gradient: Whether its input, and whether its kernels, need one.
        is_first: Whether no shot came before it, so that a real pass sees the same input.
    """

    path: str
    layer: QuantumLayer
    convolution: Convolution
    maps: Tensor
    upstream: Tensor | None
    needs_gradient: tuple[bool, bool]
    is_first: bool

    @property
    def name(self) -> str:
        return self.path or type(self.layer).__name__

    @property
    def multiply_adds(self) -> int:
        """What a classical layer takes for one image. It skips a transposed layer's zeros."""
        is_transposed = isinstance(self.layer, QuantumConvTranspose)
        pixels = self.convolution.images if is_transposed else self.maps
        return pixels[0].numel() * self.layer.weight[0].numel()

    @property
    def methods(self) -> Methods:
        """The Gaussian model is priced as the circuits that it stands for."""
        settings, backend = self.layer.settings, self.layer.backend
        return Methods(settings, backend if backend.runs_circuits else load_backend("emulator"))

    @property
    def ones(self) -> Convolution:
        """The dearest operands of this shape: no vector is zero, and all kernels are parallel."""
        real = self.convolution
        images, weight = torch.ones_like(real.padded), torch.ones_like(real.weight)
        return Convolution(images, weight, real.geometry.without_padding())

    def dearest_gradients(self) -> list[ProductGradient]:
        """The gradients that the call needs, with no vector that is zero."""
        if self.upstream is None:
            return []
        real = self.convolution
        upstream = real.as_maps(torch.ones_like(self.upstream))
        for_inputs = Convolution(real.images, torch.ones_like(real.weight), real.geometry)
        both = InputGradient(for_inputs, upstream), KernelGradient(self.ones, upstream)
        return list(compress(both, self.needs_gradient))


@torch.inference_mode(False)
def observe(model: nn.Module, inputs: object, loss: OfOutput | None = None) -> list[Observation]:
    """Run a copy of the model with its effects off; backward too, if a loss is given."""
    exact = exact_copy(model)
    calls: list[LayerCall] = []
    with torch.random.fork_rng(devices=[]), torch.set_grad_enabled(loss is not None):
        with watching(quantum_layers(exact), calls.append):
            outputs = Inputs.of(model, inputs).run(exact)
        calls = [call for call in calls if call.output.numel()]  # An expert may get no token.
        watched = [call.output for call in calls if call.output.requires_grad]
        gradients = {}
        if loss is not None and watched:
            if not isinstance(value := loss(outputs), Tensor) or value.numel() != 1:
                raise InputError("loss must return a tensor that holds one number.")
            found = torch.autograd.grad(value, watched, allow_unused=True)
            gradients = dict(zip(watched, found, strict=True))

    observations, originals = [], quantum_layers(model)
    for index, (path, layer, received, output, keywords) in enumerate(calls):
        with torch.enable_grad():
            images, kernels = layer.as_images(received)
            geometry = layer.geometry_for(images, **keywords)
            pairs = Convolution(images.detach(), kernels.detach(), geometry)
            maps, upstream = _maps_and_upstream(layer, pairs, gradients.get(output))
        needs_gradient = received.requires_grad, kernels.requires_grad
        seen = Observation(path, originals[path], pairs, maps, upstream, needs_gradient, index == 0)
        observations.append(seen)
    return observations


def by_layer(calls: Iterable[Observation]) -> dict[str, list[Observation]]:
    """The calls of each layer, by its path."""
    found: dict[str, list[Observation]] = {}
    for seen in calls:
        found.setdefault(seen.path, []).append(seen)
    return found


def _maps_and_upstream(
    layer: QuantumLayer, convolution: Convolution, output_gradient: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Repeat the layer's last steps, to carry a gradient back through them to G."""
    pixels = convolution.exact().requires_grad_()
    maps, upstream = layer.activate(convolution.as_maps(pixels)), None
    if output_gradient is not None:
        pooled = pool(maps, layer.settings, layer.axes)
        (upstream,) = torch.autograd.grad(pooled, pixels, output_gradient.reshape(pooled.shape))
    return convolution.by_group(maps.detach()), upstream


def forward_cost(seen: Observation) -> Cost:
    """Exact for the first layer. Later ones are priced with no zero patch, an upper bound."""
    pairs, settings = seen.convolution, seen.layer.settings
    if settings.coherent or not seen.is_first:
        return worst_forward_cost(seen, settings)
    # With no estimate to make, a map that is zero stays zero, and is not sampled.
    is_sampled = seen.maps.flatten(1).any(dim=1) | (settings.estimates & (pairs.largest_scales > 0))
    return _forward_cost(seen.methods, pairs, int(is_sampled.sum()))


def worst_forward_cost(seen: Observation, settings: Settings) -> Cost:
    """The most that this call could cost with these settings, whatever its values.

    The limit on a coherent layer's tries is far above what it takes, so its cost is the expected.
    """
    if settings.coherent:
        return Superposition(seen.convolution, None, settings).expected_cost(seen.maps)
    return _forward_cost(_uncentred(settings, seen), seen.ones, len(seen.maps))


def backward_cost(seen: Observation) -> Cost:
    """An upper bound: a gradient that turns out to be zero runs no circuit."""
    methods = _uncentred(seen.layer.settings, seen)
    with seeded(0):
        cost = _price(methods.backend, list(map(methods.gradient_step, seen.dearest_gradients())))
    if seen.layer.settings.product == "circuit":  # Its steps state the least that they can take.
        return replace(cost * MOST_SHOTS_PER_COPY, circuits=cost.circuits)
    return cost


def _forward_cost(methods: Methods, pairs: Convolution, sampled: int) -> Cost:
    with seeded(0):  # Tiles draw their shares of the shots.
        sampling = methods.planned_sampling(sampled, pairs.pixels)
        return _price(methods.backend, [methods.estimation.step(pairs)], sampling)


def _uncentred(settings: Settings, seen: Observation) -> Methods:
    """Centring would take the whole of a patch of ones away, and so run no circuit."""
    return Methods(settings.updated({"centre": False}), seen.methods.backend)


def _price(backend: Backend, steps: list[Step], more: Iterable[Circuit] = ()) -> Cost:
    classical = Cost(queries=sum(step.classical_queries for step in steps))
    return sum(map(backend.price, chain(*(step.circuits for step in steps), more)), classical)
