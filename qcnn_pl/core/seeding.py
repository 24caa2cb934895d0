"""Every random number comes from torch's generator, so that one seed repeats a run."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Unlike ``torch.manual_seed``, this leaves every GPU's generator alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def numpy_seeded(seed: int | None) -> Iterator[None]:
    """Seed NumPy's global state, which some libraries draw from, and then put it back."""
    if seed is None:
        yield
        return
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


def new_rng() -> np.random.Generator:
    """Seeded from torch's generator, differently on each data-parallel rank."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    rank = torch.distributed.get_rank() if distributed else 0
    return np.random.default_rng([int(torch.randint(2**63 - 1, (), device="cpu")), rank])


def new_generator(device: torch.device, rng: np.random.Generator | None = None) -> torch.Generator:
    return torch.Generator(device).manual_seed(int((rng or new_rng()).integers(2**63)))
