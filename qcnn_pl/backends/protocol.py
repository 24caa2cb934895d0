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
        upcoming: What a later step of this call will cost. It counts towards the limits
            already, so that a call which cannot finish does not start.
    """

    def __init__(self, spender: Any, backend: Backend) -> None:
        self.upcoming = Cost()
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

    def check(self, shots: int) -> None:
        """Refuse to go on if this many more shots would pass the backend's limit or a budget."""
        name, limit = self._backend.name, self._backend.max_shots_per_call
        needed = self._shots + shots + self.upcoming.shots
        if limit is not None and needed > limit:
            free = "" if name == "qcnn.qubit" else ", or backend='qcnn.qubit', where shots are free"
            raise ShotLimitError(
                f"This call needs at least {needed:,} shots, over the {limit:,} that {name} allows "
                f"in one call. Use a coarser precision or a smaller batch{free}. To raise the "
                "limit, set max_shots_per_call in a profile or in qc.load_backend()."
            )
        ledger.check_budgets(self._spender, shots + self.upcoming.shots)

    def charge(self, subroutine: str, cost: Cost) -> None:
        """Pay for circuits before they run."""
        self.check(cost.shots)
        ledger.record(self._spender, subroutine, self._backend.name, self._backend.emulated, cost)
        self._shots += cost.shots
