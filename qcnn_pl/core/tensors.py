"""Check and convert tensors, and keep sums and products of them from losing digits."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qcnn_pl.core.errors import InputError

#: For fewer entries, torch's several passes take less time than importing Numba would.
_WORTH_COMPILING = 2**14
# TF32's switches are the whole process's, so the last thread to leave restores them.
_lock = threading.Lock()
_saved: list[tuple[object, object]] = []
_users: list[torch.device] = []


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


def is_worth_compiling(tensor: Tensor) -> bool:
    is_plain = tensor.device.type == "cpu" and tensor.dtype in (torch.float32, torch.float64)
    return is_plain and tensor.numel() >= _WORTH_COMPILING


def sum_squares(values: Tensor) -> Tensor:
    """The sums of squares over the middle of three axes, in float64."""
    if not is_worth_compiling(values):
        return values.double().square().sum(dim=1)
    from qcnn_pl.compiled import operands, threads

    sums = values.new_empty(values.shape[0], values.shape[2], dtype=torch.float64)
    arrays = values.detach().contiguous().numpy(), sums.numpy()
    threads.share(operands.sum_squares, len(values), torch.get_num_threads(), *arrays)
    return sums


def careful_norms(vectors: Tensor) -> Tensor:
    """The norms along the last axis, in float64, even where their squares would underflow."""
    if vectors.dtype != torch.float64:
        squares = sum_squares(vectors.reshape(-1, vectors.shape[-1], 1))
        return squares.sqrt_().view(vectors.shape[:-1])
    peaks = vectors.abs().amax(dim=-1, keepdim=True)
    return torch.linalg.vector_norm(vectors / peaks.where(peaks > 0, 1), dim=-1) * peaks[..., 0]


def exact_sum(counts: Tensor) -> int:
    """The sum of integers from 0, even where it would overflow an int64."""
    if not counts.numel() or int(counts.max()) * counts.numel() < 2**63:
        return int(counts.sum())
    return exact_sum(counts // 2**24) * 2**24 + int((counts % 2**24).sum())


@contextmanager
def without_tf32(device: torch.device) -> Iterator[None]:
    """Keep float32 exact on a GPU, where torch may round a product's factors to 10 bits (TF32).

    That rounding moves a cosine by about 10⁻⁴, which a circuit with 10⁸ shots would show.
    """
    if device.type != "cuda":
        yield
        return
    name, off, owners = _switches()
    with _lock:
        # A switch that is set stops following the more general ones, so as few as possible are.
        for owner in owners:
            if (value := getattr(owner, name)) != off:
                _saved.append((owner, value))
                setattr(owner, name, off)
        _users.append(device)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            while _saved and not _users:
                owner, value = _saved.pop()
                setattr(owner, name, value)


def _switches() -> tuple[str, Any, list[Any]]:
    """Torch 2.9 renamed the switches, and refuses to read the old ones once a new one is set."""
    cudnn: Any = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
    if hasattr(cudnn, "conv"):
        return "fp32_precision", "ieee", [torch.backends, cudnn, cudnn.conv, matmul]
    return "allow_tf32", False, [cudnn, matmul]
