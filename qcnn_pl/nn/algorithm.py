"""The paper's two algorithms, as every quantum layer runs them (arXiv:1911.01117).

The rows of A are the patches of the input X, and the columns of F are the kernels. The
convolution is Y = AF, and G = ∂L/∂Y is the gradient of the loss L with respect to it.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from qcnn_pl.backends.call import Call
from qcnn_pl.core.convolution import Convolution, Gradient, InputGradient, KernelGradient
from qcnn_pl.core.errors import DerivativeError
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.tensors import is_finite
from qcnn_pl.nn.classical import activate, pool, with_bias
from qcnn_pl.subroutines.methods import Methods
from qcnn_pl.subroutines.settings import Settings
from qcnn_pl.subroutines.superposition import Superposition


def forward(
    images: Tensor,
    kernels: Tensor,
    bias: Tensor | None,
    geometry: Geometry,
    settings: Settings,
    call: Call,
) -> Tensor:
    """Algorithm 1, the QCNN layer."""
    methods = Methods(settings, call.backend)
    convolution = Convolution(images.detach(), kernels.detach(), geometry)

    if settings.coherent and len(images):
        # Steps 1 and 2 in superposition. Each draw is a pixel, with a fresh estimate Ȳ of it.
        estimates, seen = Superposition(convolution, bias, settings).draw(call)
    else:
        # Step 1.1. Circuits estimate every cosine, and Ȳ = ‖A_p‖‖F_q‖·cosine. They are priced
        # with those of step 2, so a pass that cannot be paid for takes no shot.
        sampling = methods.planned_sampling(len(images), convolution.pixels)
        (products,) = call.perform([methods.estimation.step(convolution)], later=sampling)
        estimates, seen = convolution.as_maps(products), None
    estimates = _Estimated.apply(estimates, images, kernels, geometry, methods, call)

    # Step 1.2. The non-linearity f takes each pixel into [0, C].
    maps = activate(with_bias(estimates, bias), settings)

    # Step 2. Pixels are drawn in proportion to their values. One that never comes up is 0.
    if seen is None:
        seen = methods.sample(maps, call)
    if seen is not None:
        maps = maps * seen
    elif not settings.signed:
        # f keeps its result for the backward pass, and the caller may change ours in place.
        maps = maps.clone()

    # Step 3. The pooled map is what the next layer's QRAM holds.
    return pool(maps, settings, geometry.rank)


def backward(
    convolution: Convolution, upstream: Tensor, wanted: Sequence[bool], methods: Methods, call: Call
) -> tuple[Tensor | None, Tensor | None]:
    """Algorithm 2, backpropagation: ∂L/∂X and ∂L/∂F, as far as each is wanted."""
    # Step 1. G is 0 wherever a pixel was not pooled, was not sampled, or lay at an end of f.
    # Autograd has seen to that, on its way back through steps 3, 2 and 1.2 above.

    # Step 2. ∂L/∂X is GFᵀ, folded back onto the image, and ∂L/∂F is AᵀG.
    gradients: list[Gradient] = []
    if wanted[0]:
        gradients.append(InputGradient(convolution, upstream))
    if wanted[1]:
        gradients.append(KernelGradient(convolution, upstream))

    # Step 3. Shots read them out. An overflow has no state, and passes on as loss scaling expects.
    if len(upstream) and is_finite(upstream):
        found = call.perform([methods.gradient_step(gradient) for gradient in gradients])
    else:
        found = [gradient.vectors for gradient in gradients]

    # Step 4, the descent, is the optimiser's.
    input_gradient = found[0].reshape(convolution.images.shape) if wanted[0] else None
    kernel_gradient = found[-1].reshape(convolution.weight.shape) if wanted[1] else None
    return input_gradient, kernel_gradient


class _Estimated(torch.autograd.Function):
    """Hands the estimates on, and has autograd call :func:`backward` for their gradient."""

    @staticmethod
    def forward(
        ctx: Any,
        estimates: Tensor,
        images: Tensor,
        kernels: Tensor,
        geometry: Geometry,
        methods: Methods,
        call: Call,
    ) -> Tensor:
        ctx.save_for_backward(images, kernels)
        ctx.geometry, ctx.methods, ctx.call = geometry, methods, call
        # Detaching hides from autograd that this is a view, which it would not let a caller alter.
        return estimates.detach()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        images, kernels = ctx.saved_tensors
        call = Call(ctx.call.spender, ctx.call.backend)
        with torch.no_grad(), call.running(images, kernels, upstream):
            convolution = Convolution(images.detach(), kernels.detach(), ctx.geometry)
            wanted = ctx.needs_input_grad[1:3]
            found = backward(convolution, upstream.detach(), wanted, ctx.methods, call)
        if torch.is_grad_enabled():
            found = _Measured.apply(*found, images, kernels, upstream)
        return None, *found, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise DerivativeError("forward-mode derivatives")


class _Measured(torch.autograd.Function):
    """Ties two gradients to what they depend on, so that no second derivative can skip them."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor | None) -> tuple[Tensor | None, ...]:
        return tuple(None if gradient is None else gradient.detach() for gradient in tensors[:2])

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> NoReturn:
        raise DerivativeError("second derivatives")
