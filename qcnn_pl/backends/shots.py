"""The subroutines in terms of counted shots, shared by the devices and the emulator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from qcnn_pl import precision
from qcnn_pl.backends import pricing
from qcnn_pl.backends.decoding import most_likely_cosines, positive_signs
from qcnn_pl.backends.operands import Gradient, Pairs, ProductGradient
from qcnn_pl.backends.protocol import Call
from qcnn_pl.backends.quantum_inspired import l2_cosines
from qcnn_pl.circuits.estimation import outcome_cosines
from qcnn_pl.errors import InputError
from qcnn_pl.ledger import Cost
from qcnn_pl.settings import Settings, SignRule

#: Below this success rate a product has all but cancelled, and its readout stops short.
LOWEST_SUCCESS_RATE = 1e-4


class ShotBackend(ABC):
    """Plans the circuits, pays for them, and decodes their counts. A subclass supplies the counts.

    Counts are float64 tensors on the operands' device.
    """

    name: str
    emulated: bool
    max_shots_per_call: int | None = None
    max_wires: int | None = None

    @abstractmethod
    def _test_zeros(self, pairs: Pairs, shots: int | Tensor, power: int, call: Call) -> Tensor:
        """How often each pair's Hadamard test reads 0, after ``power`` Grover iterations."""

    @abstractmethod
    def _median_outcomes(self, pairs: Pairs, bits: int, copies: int, call: Call) -> Tensor:
        """The median of min(y, T − y) over each pair's runs of amplitude estimation."""

    @abstractmethod
    def _seen(self, values: Tensor, draws: int, call: Call) -> Tensor:
        """Which entries of each row are measured at least once. Zero rows give none."""

    @abstractmethod
    def _magnitude_counts(self, units: Tensor, shots: int, call: Call) -> Tensor:
        """The counts of stage one of Algorithm 3, for each row."""

    @abstractmethod
    def _positive(
        self, units: Tensor, counts: Tensor, shots: int, rule: SignRule, call: Call
    ) -> Tensor:
        """The verdicts of stage two of Algorithm 3, for each row."""

    @abstractmethod
    def _product_counts(self, left: Tensor, right: Tensor, shots: int, call: Call) -> Tensor:
        """The kept shots of the product circuit, shaped (I, J)."""

    @abstractmethod
    def _product_sign_counts(
        self, left: Tensor, right: Tensor, frequencies: Tensor, rate: float, shots: int, call: Call
    ) -> Tensor:
        """The kept shots of the product's sign stage, shaped (2, I, J)."""

    def inner_products(self, pairs: Pairs, settings: Settings, call: Call) -> Tensor:
        cost = pricing.inner_product_cost(settings, pairs.dimension)
        self.check_width(cost.wires, lambda spare: _narrower_estimator(settings, spare))
        self._check_sampling_width(call.upcoming.wires)
        call.charge("inner_product", cost * pairs.live_count)
        return self._cosines(pairs, settings, call).mul_(pairs.scales).to(pairs.kernels.dtype)

    def sample(self, values: Tensor, draws: int, call: Call, subroutine: str) -> Tensor:
        cost = pricing.sampling_cost(values.shape[1], draws)
        self._check_sampling_width(cost.wires)
        call.charge(subroutine, cost * int(values.amax(dim=1).count_nonzero()))
        return self._seen(values, draws, call)

    def read_gradient(self, gradient: Gradient, settings: Settings, call: Call) -> Tensor:
        # With few copies the paper's threshold would turn most signs negative.
        rule = settings.sign_rule if gradient.sigma is None else "symmetric"
        if settings.product == "circuit" and isinstance(gradient, ProductGradient):
            call.check(_fewest_product_shots(gradient, settings.delta))
            return gradient.combine(
                self._read_product(left, right, gradient, settings.delta, rule, call)
                for left, right in gradient.factors()
            )
        vectors = gradient.exact()
        shots = pricing.readout_shots(vectors.shape[1], settings.delta, gradient.sigma)
        cost = pricing.tomography_cost(vectors.shape[1], shots)
        self.check_width(cost.wires, lambda _: _smaller_vectors(self.max_wires, "delta=None", 1))
        peaks = vectors.abs().amax(dim=1, keepdim=True)
        live = peaks[:, 0] > 0
        call.charge(gradient.subroutine, cost * int(live.sum()))
        estimates = torch.zeros_like(vectors)
        if live.any():
            # Dividing by the peak first keeps the norm of a tiny or huge vector in range.
            scaled = vectors[live].double().div_(peaks[live])
            norms = torch.linalg.vector_norm(scaled, dim=1, keepdim=True)
            units = scaled.div_(norms)
            counts = self._magnitude_counts(units, shots, call)
            positive = self._positive(units, counts, shots, rule, call)
            magnitudes = counts.sqrt().mul_(norms / math.sqrt(shots)).mul_(peaks[live])
            estimates[live] = magnitudes.to(vectors.dtype).mul_(2 * positive.to(vectors.dtype) - 1)
        return estimates

    def check_width(self, wires: int, advice: Callable[[int], str]) -> None:
        """Refuse a circuit that is too wide. ``advice`` gets the spare wires, a negative number."""
        if self.max_wires is not None and wires > self.max_wires:
            raise InputError(
                f"This circuit needs {wires} qubits, over the {self.max_wires} that {self.name} "
                f"allows (its own wires, or max_wires in its profile). "
                f"{advice(self.max_wires - wires)}"
            )

    def _check_sampling_width(self, wires: int) -> None:
        self.check_width(wires, lambda _: _smaller_vectors(self.max_wires, "sigma=None"))

    def _cosines(self, pairs: Pairs, settings: Settings, call: Call) -> Tensor:
        if settings.estimator == "hadamard":
            mean = settings.hadamard_shots
            if settings.allocation == "uniform":
                return self._test_zeros(pairs, mean, 0, call).mul_(2).sub_(mean).div_(mean)
            shots = pricing.shots_by_norm(pairs, mean)
            return (2 * self._test_zeros(pairs, shots, 0, call) - shots) / shots.clamp(min=1)
        epsilon, failure_probability = settings.accuracy
        if settings.estimator == "amplitude":
            bits = precision.phase_bits(epsilon)
            copies = precision.median_copies(failure_probability)
            table = torch.from_numpy(outcome_cosines(bits)).to(pairs.scales)
            return table.take(self._median_outcomes(pairs, bits, copies, call))
        if settings.estimator == "mle":
            schedule = precision.mle_schedule(epsilon, failure_probability)
            zeros = [self._test_zeros(pairs, schedule.shots, k, call) for k in schedule.powers]
            return most_likely_cosines(torch.stack(zeros, dim=-1).flatten(0, -2), schedule).view_as(
                pairs.scales
            )
        return l2_cosines(pairs, *precision.l2_samples(epsilon, failure_probability), call.rng)

    def _read_product(
        self,
        left: Tensor,
        right: Tensor,
        gradient: Gradient,
        delta: float | None,
        rule: SignRule,
        call: Call,
    ) -> Tensor:
        """LᵀR, with its direction and its norm both taken from shots."""
        self.check_width(
            pricing.product_shot_cost(left.shape, right.shape, signs=True).wires,
            lambda _: "Use product='classical', smaller images, or backend='emulator'.",
        )
        zero = left.new_zeros(left.shape[1], right.shape[1])
        left, right = left.double(), right.double()
        weights = left.norm(dim=1) * right.norm(dim=1)
        left, right = left[weights > 0], right[weights > 0]
        if not len(left):
            return zero
        wanted = pricing.readout_shots(zero.numel(), delta, gradient.sigma)

        def collect(run: Callable[[int], Tensor], signs: bool, rate: float) -> tuple[Tensor, float]:
            """Take shots until ``wanted`` are kept. Give their counts and the success rate."""
            price = pricing.product_shot_cost(left.shape, right.shape, signs)
            most = math.ceil(wanted / LOWEST_SUCCESS_RATE)
            counts, kept, taken = weights.new_zeros(()), 0, 0
            while kept < wanted and taken < most:
                # Aim three deviations high, so that one more job usually suffices.
                missing = wanted - kept + 3 * math.sqrt((wanted - kept) * (1 - rate))
                shots = min(math.ceil(missing / rate), most - taken)
                call.charge(gradient.subroutine, price * shots + Cost(circuits=int(not taken)))
                counts = counts + run(shots)
                kept, taken = int(counts.sum()), taken + shots
                rate = max(kept, 1) / taken
            return counts, kept / taken

        counts, rate = collect(lambda n: self._product_counts(left, right, n, call), False, 1.0)
        if rate == 0:
            return zero
        frequencies = counts / counts.sum()
        signed, _ = collect(
            lambda n: self._product_sign_counts(left, right, frequencies, rate, n, call),
            True,
            2 * rate / (1 + rate),
        )
        generator = call.torch_generator(left.device)
        positive = positive_signs(signed[0], signed[1], signed.sum() * frequencies, rule, generator)
        magnitudes = weights.sum() * (rate * frequencies).sqrt()
        return torch.where(positive, magnitudes, -magnitudes).to(zero.dtype)


def _fewest_product_shots(gradient: ProductGradient, delta: float | None) -> int:
    """What the readouts would take if every shot were kept."""
    return sum(
        2 * pricing.readout_shots(left.shape[1] * right.shape[1], delta, gradient.sigma)
        for left, right in gradient.factors()
        if (left.any(dim=1) & right.any(dim=1)).any()
    )


def _narrower_estimator(settings: Settings, spare: int) -> str:
    advice = "Use smaller kernels, fewer input channels, or backend='emulator'."
    if settings.estimator != "amplitude":
        return advice
    bits = precision.phase_bits(settings.accuracy[0]) + spare
    if bits >= 3:
        error = precision.amplitude_error(bits)
        digits = 1 - math.floor(math.log10(error))
        epsilon = math.ceil(error * 10**digits) / 10**digits
        return f"epsilon={epsilon:g} would fit, as would estimator='mle' at any epsilon."
    return "estimator='mle' or 'hadamard' would fit." if bits >= 0 else advice


def _smaller_vectors(max_wires: int | None, off: str, extra_wires: int = 0) -> str:
    assert max_wires is not None
    entries = 2 ** (max_wires - extra_wires)
    return f"Vectors of up to {entries:,} entries would fit. Or use {off}, or backend='emulator'."
