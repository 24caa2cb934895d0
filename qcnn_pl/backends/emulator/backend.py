"""The law of each circuit's counts."""

import math

import torch
from torch import Tensor

from qcnn_pl.backends.decoding import positive_signs
from qcnn_pl.backends.emulator.compiled_draws import CompiledDraws
from qcnn_pl.backends.emulator.torch_draws import TorchDraws
from qcnn_pl.backends.operands import Pairs
from qcnn_pl.backends.profile import Profile
from qcnn_pl.backends.protocol import Call
from qcnn_pl.backends.shots import ShotBackend
from qcnn_pl.errors import InputError
from qcnn_pl.settings import SignRule

# With this many counts, within a fifth of their mean, Chernoff's bound puts the chance of a
# wrong sign below e⁻⁴⁵ under either rule. That is less than a float64 draw can resolve.
_CERTAIN_COUNTS = 340


def draws_for(tensor: Tensor, call: Call) -> CompiledDraws | TorchDraws:
    """The samplers for this tensor's device."""
    if tensor.device.type == "cpu":
        return CompiledDraws(call.rng)
    return TorchDraws(call.torch_generator(tensor.device))


class Emulator(ShotBackend):
    """Draws the counts that a noiseless device would return. Its time does not grow with shots."""

    emulated = True

    def __init__(self, name: str, profile: Profile) -> None:
        if profile.options:
            raise InputError(f"{name}: the emulator has no [options]; got {profile.options}.")
        self.name = name
        self.max_wires, self.max_shots_per_call = profile.max_wires, profile.max_shots_per_call

    def _test_zeros(self, pairs: Pairs, shots: int | Tensor, power: int, call: Call) -> Tensor:
        cosines = _true_cosines(pairs)
        if power:
            cosines = cosines.neg_().acos_().mul_(2 * power + 1).cos_().neg_()
        return draws_for(cosines, call).binomial(shots, cosines.add_(1).mul_(0.5))

    def _median_outcomes(self, pairs: Pairs, bits: int, copies: int, call: Call) -> Tensor:
        # Tθ/π with sin²θ = P, measured from T/4 so that a cosine of 0 falls exactly there.
        peaks = _true_cosines(pairs).asin_().mul_(2**bits / (2 * math.pi)).add_(2**bits / 4)
        return draws_for(peaks, call).median_outcomes(peaks, bits, copies)

    def _seen(self, values: Tensor, draws: int, call: Call) -> Tensor:
        return draws_for(values, call).seen(values, draws)

    def _magnitude_counts(self, units: Tensor, shots: int, call: Call) -> Tensor:
        return draws_for(units, call).multinomial(shots, units.square(), complete=True)

    def _positive(
        self, units: Tensor, counts: Tensor, shots: int, rule: SignRule, call: Call
    ) -> Tensor:
        # Outcomes that cannot change the result are merged into one, which leaves the law of the
        # others as it is.
        near_mean = (units.square().mul_(shots) - counts).abs_() < 0.2 * counts
        doubtful = (counts > 0) & ~((counts >= _CERTAIN_COUNTS) & near_mean)
        reference = (counts / shots).sqrt_()
        branches = (
            [units + reference] if rule == "paper" else [units + reference, units - reference]
        )
        chances = torch.stack(branches, dim=1).square_().mul_(doubtful[:, None]).mul_(0.25)
        signed = draws_for(units, call).multinomial(shots, chances.flatten(1), complete=False)
        plus, minus = signed[:, : units.shape[1]], signed[:, -units.shape[1] :]
        verdicts = positive_signs(plus, minus, counts, rule, call.torch_generator(units.device))
        return (doubtful & verdicts) | (~doubtful & (units > 0))

    def _product_counts(self, left: Tensor, right: Tensor, shots: int, call: Call) -> Tensor:
        return _kept_counts(_product_amplitudes(left, right).square(), shots, call)

    def _product_sign_counts(
        self, left: Tensor, right: Tensor, frequencies: Tensor, rate: float, shots: int, call: Call
    ) -> Tensor:
        product, reference = _product_amplitudes(left, right), (rate * frequencies).sqrt()
        chances = torch.stack([product + reference, product - reference]).square() / (2 + 2 * rate)
        return _kept_counts(chances, shots, call)


def _true_cosines(pairs: Pairs) -> Tensor:
    """A pair with a zero vector gets −1, whose outcome is certain and so takes no draw."""
    cosines = pairs.exact().double().div_(pairs.scales)
    return cosines.nan_to_num_(nan=-1.0).clamp_(-1, 1)


def _product_amplitudes(left: Tensor, right: Tensor) -> Tensor:
    return left.T @ right / (left.norm(dim=1) * right.norm(dim=1)).sum()


def _kept_counts(chances: Tensor, shots: int, call: Call) -> Tensor:
    counts = draws_for(chances, call).multinomial(shots, chances.reshape(1, -1), complete=False)
    return counts.view_as(chances)
