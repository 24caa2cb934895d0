"""Checks, conversions and norms of tensors. Large ones on the CPU take one compiled pass."""

import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.core.errors import InputError

#: For fewer entries, torch's several passes take less time than importing Numba would.
_WORTH_COMPILING = 2**14
#: The multiplications from which a spectral norm is worth remembering, and how many are kept.
_WORTH_REMEMBERING, _REMEMBERED = 2**20, 4096

_spectral_norms: dict[bytes, Tensor] = {}


def as_tensor(values: Any, name: str) -> Tensor:
    """A finite, real, detached tensor."""
    try:
        tensor = torch.as_tensor(values.copy() if isinstance(values, np.ndarray) else values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor, an array or a list of numbers: {error}"
        ) from None
    if tensor.is_complex():
        raise InputError(f"{name} must be real; got {tensor.dtype}.")
    check_finite(tensor, name)
    return tensor.detach() if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def as_states(vectors: Tensor) -> np.ndarray:
    """Rows of which only the direction matters, scaled so that their squares stay in range."""
    if vectors.dtype == torch.float64:
        vectors = (vectors / vectors.abs().amax(dim=-1, keepdim=True)).nan_to_num_()
    return vectors.detach().cpu().numpy()


def is_finite(tensor: Tensor) -> bool:
    # The sum is the cheap test; only its overflow calls for the full one.
    return math.isfinite(tensor.detach().sum()) or bool(tensor.isfinite().all())


def check_finite(tensor: Tensor, name: str) -> None:
    if not is_finite(tensor):
        raise InputError(f"{name} holds NaN or infinite values, which have no quantum state.")


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """Half precision cannot hold a cosine to within a shot, so it is widened."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def sum_squares(values: Tensor) -> Tensor:
    """The sums of squares over the middle of three axes, in float64."""
    if not is_worth_compiling(values):
        return values.double().square().sum(dim=1)
    from qcnn_pl.compiled import operands, threads

    sums = values.new_empty(values.shape[0], values.shape[2], dtype=torch.float64)
    arrays = values.detach().contiguous().numpy(), sums.numpy()
    threads.share(operands.sum_squares, len(values), torch.get_num_threads(), *arrays)
    return sums


def times_norms(
    cosines: Tensor, patch_norms: Tensor, kernel_norms: Tensor, dtype: torch.dtype
) -> Tensor:
    """Inner products from cosines. A pair with a zero vector gives 0, whatever its cosine."""
    if not is_worth_compiling(cosines):
        scales = patch_norms[:, :, None, :] * kernel_norms[:, :, None]
        return torch.where(scales > 0, cosines * scales, 0).to(dtype)
    from qcnn_pl.compiled import operands, threads

    products = cosines.new_empty(cosines.shape, dtype=dtype)
    tensors = cosines.detach().double(), patch_norms, kernel_norms, products
    arrays = [tensor.contiguous().numpy() for tensor in tensors]
    threads.share(operands.times_norms, len(cosines), torch.get_num_threads(), *arrays)
    return products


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


def is_worth_compiling(tensor: Tensor) -> bool:
    is_plain = tensor.device.type == "cpu" and tensor.dtype in (torch.float32, torch.float64)
    return is_plain and tensor.numel() >= _WORTH_COMPILING


def careful_norms(vectors: Tensor) -> Tensor:
    """The norms along the last axis, in float64, even where their squares would underflow."""
    if vectors.dtype != torch.float64:
        squares = sum_squares(vectors.reshape(-1, vectors.shape[-1], 1))
        return squares.sqrt_().view(vectors.shape[:-1])
    peaks = vectors.abs().amax(dim=-1, keepdim=True)
    return torch.linalg.vector_norm(vectors / peaks.where(peaks > 0, 1), dim=-1) * peaks[..., 0]
