"""What a layer asks of a backend, and what it hands over."""

from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from qcnn_pl import ledger
from qcnn_pl.backends.operands import Gradient, Pairs
from qcnn_pl.errors import ShotLimitError
from qcnn_pl.ledger import Cost
from qcnn_pl.settings import Settings


@runtime_checkable
class Backend(Protocol):
    """A way to run, or to emulate, the quantum steps of a layer."""

    name: str
    #: Whether results are drawn from laws, rather than measured on a device.
    emulated: bool
    max_shots_per_call: int | None

    def inner_products(self, pairs: Pairs, settings: Settings, call: "Call") -> Tensor:
        """Estimates of ``pairs.exact()``."""

    def sample(self, values: Tensor, draws: int, call: "Call", subroutine: str) -> Tensor:
        """Which entries of each row come up in ``draws`` draws ∝ its values."""

    def read_gradient(self, gradient: Gradient, settings: Settings, call: "Call") -> Tensor:
        """An estimate of ``gradient.exact()``."""


class Call:
    """One forward or backward pass of one layer: its randomness and its spending.

    Attributes:
        upcoming: Shots that a later step of this call will take. They count towards the limits
            already, so that a call which cannot finish does not start.
    """

    def __init__(self, spender: Any, backend: Backend) -> None:
        self.upcoming = 0
        self._spender, self._backend = spender, backend
        self._shots = 0

    @cached_property
    def rng(self) -> np.random.Generator:
        """Seeded from torch's generator on first use, differently on each data-parallel rank."""
        distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        rank = torch.distributed.get_rank() if distributed else 0
        return np.random.default_rng([int(torch.randint(2**63 - 1, (), device="cpu")), rank])

    def torch_generator(self, device: torch.device) -> torch.Generator:
        return torch.Generator(device).manual_seed(int(self.rng.integers(2**63)))

    def charge(self, subroutine: str, cost: Cost) -> None:
        """Pay for circuits before they run."""
        backend = self._backend
        needed = self._shots + cost.shots + self.upcoming
        if backend.max_shots_per_call is not None and needed > backend.max_shots_per_call:
            raise ShotLimitError(
                f"This call needs {needed:,} shots, over the {backend.max_shots_per_call:,} that "
                f"{backend.name} allows in one call. Use a coarser precision or a smaller batch, "
                "or backend='qcnn.qubit', where shots cost nothing. To raise the limit, set "
                "max_shots_per_call in a profile or in qc.load_backend()."
            )
        ledger.check_budgets(self._spender, cost.shots + self.upcoming)
        ledger.record(self._spender, subroutine, backend.name, backend.emulated, cost)
        self._shots += cost.shots
