"""Step 1 of Algorithm 1 forward, and Algorithm 2 backward."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qcnn_pl.backends.operands import Gradient
from qcnn_pl.backends.protocol import Call
from qcnn_pl.backends.tensors import is_finite
from qcnn_pl.nn.geometry import Geometry
from qcnn_pl.nn.operands import Convolution, InputGradient, KernelGradient
from qcnn_pl.precision import sigma_draws


class QuantumConvolution(torch.autograd.Function):
    """Ȳ ≈ A F forward; ∂L/∂F = AᵀG and ∂L/∂X = fold(GFᵀ) backward, each read by tomography.

    G arrives already zero where a pixel was not sampled, not pooled, or at the cap: those steps
    are ordinary torch operations after this one.
    """

    @staticmethod
    def forward(
        ctx: Any, images: Tensor, weight: Tensor, geometry: Geometry, layer: Any, call: Call
    ) -> Tensor:
        ctx.save_for_backward(images, weight)
        ctx.geometry, ctx.layer = geometry, layer
        ctx.settings, ctx.backend = layer.settings, layer.backend
        convolution = Convolution(images, weight, geometry)
        if layer.settings.estimates and len(images):
            products = layer.backend.inner_products(convolution, layer.settings, call)
        else:
            products = convolution.exact()
        return products.reshape(len(images), len(weight), *geometry.output_size(images))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        images, weight = ctx.saved_tensors
        convolution = Convolution(images, weight, ctx.geometry)
        settings, backend = ctx.settings, ctx.backend
        call = Call(ctx.layer, backend)
        # An overflow has no state. It passes through, as loss scaling expects.
        readable = len(images) > 0 and is_finite(upstream)

        def read(gradient: Gradient) -> Tensor:
            if readable and settings.delta is not None:
                return backend.read_gradient(gradient, settings, call)
            exact = gradient.exact()
            if readable and gradient.sigma is not None:
                draws = sigma_draws(gradient.sigma, exact.shape[1])
                return exact * backend.sample(exact.double() ** 2, draws, call, gradient.subroutine)
            return exact

        input_gradient = kernel_gradient = None
        with torch.autocast(images.device.type, enabled=False):
            # The dearer readout goes first, so that a call past the shot limit stops at once.
            if ctx.needs_input_grad[0]:
                gradient = InputGradient(convolution, upstream, settings.backward_sigma)
                input_gradient = read(gradient).reshape(images.shape)
            if ctx.needs_input_grad[1]:
                kernel_gradient = read(KernelGradient(convolution, upstream)).reshape(weight.shape)
        return input_gradient, kernel_gradient, None, None, None
