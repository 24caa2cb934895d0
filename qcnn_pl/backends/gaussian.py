"""The noise model of the paper's section "Numerical Simulations". It stands for no circuit."""

import torch
from torch import Tensor

from qcnn_pl.backends.emulator import draws_for
from qcnn_pl.backends.operands import Gradient, Pairs
from qcnn_pl.backends.profile import Profile
from qcnn_pl.backends.protocol import Call
from qcnn_pl.errors import InputError
from qcnn_pl.ledger import Cost
from qcnn_pl.precision import sigma_draws
from qcnn_pl.settings import Settings


class Gaussian:
    """Adds noise of deviation 2Mε to each pixel, and δ‖g‖ to each entry of a kernel gradient."""

    emulated = True
    max_shots_per_call: int | None = None

    def __init__(self, name: str, profile: Profile) -> None:
        self.name = name
        if profile.options not in ({}, {"norms": "max"}, {"norms": "pair"}):
            raise InputError(
                f'{name}: the one option of gaussian is norms = "max" or "pair"; '
                f"got {profile.options}."
            )
        self._per_pair = profile.options.get("norms") == "pair"

    def inner_products(self, pairs: Pairs, settings: Settings, call: Call) -> Tensor:
        if settings.epsilon is None or settings.allocation != "uniform":
            raise InputError(
                f"{self.name} has no shots to count or to allocate. Give epsilon with "
                "allocation='uniform', or use backend='emulator'."
            )
        self._note("inner_product", call)
        scales = pairs.scales if self._per_pair else pairs.largest_scales[:, None, None, None]
        return _with_noise(pairs.exact(), 2 * settings.epsilon * scales, call)

    def sample(self, values: Tensor, draws: int, call: Call, subroutine: str) -> Tensor:
        self._note(subroutine, call)
        return draws_for(values, call).seen(values, draws)

    def read_gradient(self, gradient: Gradient, settings: Settings, call: Call) -> Tensor:
        vectors = gradient.exact()
        if gradient.sigma is not None:
            draws = sigma_draws(gradient.sigma, vectors.shape[1])
            return vectors * self.sample(vectors.double() ** 2, draws, call, gradient.subroutine)
        # The paper's simulation leaves the gradient between layers exact.
        if gradient.subroutine == "input_gradient" or settings.delta is None:
            return vectors
        self._note(gradient.subroutine, call)
        norms = torch.linalg.vector_norm(vectors, dim=1, keepdim=True, dtype=torch.float64)
        return _with_noise(vectors, settings.delta * norms, call)

    @staticmethod
    def _note(subroutine: str, call: Call) -> None:
        """Show in the ledger that this backend made the result, at no cost."""
        call.upcoming = Cost()
        call.charge(subroutine, Cost())


def _with_noise(values: Tensor, deviations: Tensor, call: Call) -> Tensor:
    noise = torch.empty_like(values).normal_(generator=call.torch_generator(values.device))
    return noise.mul_(deviations.to(values.dtype)).add_(values)
