"""The backend that runs the circuits on a PennyLane device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qcnn_pl import circuits, precision
from qcnn_pl.backends.decoding import positive_signs
from qcnn_pl.backends.operands import Pairs
from qcnn_pl.backends.profile import Profile
from qcnn_pl.backends.protocol import Call
from qcnn_pl.backends.runner import Runner
from qcnn_pl.backends.shots import ShotBackend
from qcnn_pl.backends.tensors import to_numpy
from qcnn_pl.circuits.product import product_registers
from qcnn_pl.precision import register_size
from qcnn_pl.settings import Settings, SignRule


class DeviceBackend(ShotBackend):
    """Every count comes from the shots of a QNode."""

    emulated = False

    def __init__(self, name: str, profile: Profile, device: Any = None) -> None:
        self.name = name
        self.runner = Runner(profile, device)
        self.max_wires = self.runner.max_wires
        self.max_shots_per_call = profile.max_shots_per_call
        self.runner.check_device()

    def inner_product_qnode(self, settings: Settings, dimension: int, seed: int) -> qml.QNode:
        """The QNode of an estimator. For ``mle`` it is the deepest of the schedule."""
        wires = 1 + register_size(dimension)
        if settings.estimates and settings.estimator == "amplitude":
            bits = precision.phase_bits(settings.accuracy[0])
            copies = precision.median_copies(settings.failure_probability)
            return self.runner.qnode(_estimation_circuit(bits), wires + bits, copies, seed)
        if settings.estimates and settings.estimator == "mle":
            powers, shots = precision.mle_schedule(*settings.accuracy)
            return self.runner.qnode(_test_circuit(powers[-1]), wires, shots, seed)
        shots = (settings if settings.estimates else Settings()).hadamard_shots
        return self.runner.qnode(_test_circuit(0), wires, shots, seed)

    def _test_zeros(self, pairs: Pairs, shots: int | Tensor, power: int, call: Call) -> Tensor:
        wires = 1 + register_size(pairs.dimension)
        zeros = np.zeros(pairs.scales.numel())
        each = shots.flatten().cpu().numpy() if isinstance(shots, Tensor) else None

        def run(places: np.ndarray, patches: np.ndarray, kernels: np.ndarray, shots: int) -> None:
            operands = (patches, kernels)
            excess = self.runner.totals(_test_circuit(power), operands, wires, shots, call.rng)
            zeros[places] += (shots + excess[:, 0]) / 2

        for places, patches, kernels in pairs.live_blocks(self.runner.rows_per_job(wires)):
            if each is None:
                run(places, patches, kernels, int(shots))
                continue
            # A job has one shot count, so unequal counts run as their binary digits.
            kernels = np.broadcast_to(kernels, patches.shape)
            for bit in range(int(each[places].max()).bit_length()):
                if (chosen := each[places] >> bit & 1 == 1).any():
                    run(places[chosen], patches[chosen], kernels[chosen], 2**bit)
        return _like(pairs.scales, zeros).view_as(pairs.scales)

    def _median_outcomes(self, pairs: Pairs, bits: int, copies: int, call: Call) -> Tensor:
        wires = 1 + register_size(pairs.dimension) + bits
        half = 2 ** (bits - 1)
        medians = np.zeros(pairs.scales.numel(), dtype=np.int64)
        for places, *operands in pairs.live_blocks(self.runner.rows_per_job(wires)):
            circuit = _estimation_circuit(bits)
            counts = self.runner.totals(circuit, tuple(operands), wires, copies, call.rng)
            # y and T − y give the same estimate.
            counts[:, 1:half] += counts[:, :half:-1]
            medians[places] = (counts[:, : half + 1].cumsum(axis=1) > copies // 2).argmax(axis=1)
        return _like(pairs.scales, medians).view_as(pairs.scales)

    def _seen(self, values: Tensor, draws: int, call: Call) -> Tensor:
        seen = torch.zeros_like(values, dtype=torch.bool)
        if (live := values.amax(dim=1) > 0).any():
            seen[live] = self._measure(circuits.importance_sampling, values[live], draws, call) > 0
        return seen

    def _magnitude_counts(self, units: Tensor, shots: int, call: Call) -> Tensor:
        return self._measure(circuits.tomography_magnitudes, units, shots, call)

    def _positive(
        self, units: Tensor, counts: Tensor, shots: int, rule: SignRule, call: Call
    ) -> Tensor:
        size = units.shape[1]
        # Noise can send every shot to the padding. The signs of such a row multiply zeros.
        reference = torch.where(counts.any(dim=1, keepdim=True), counts, 1.0)
        operands = (to_numpy(units), to_numpy(reference))
        wires = 1 + register_size(size)
        totals = self.runner.totals(circuits.tomography_signs, operands, wires, shots, call.rng)
        plus, minus = _like(units, totals).unflatten(1, (2, -1))[..., :size].unbind(dim=1)
        return positive_signs(plus, minus, counts, rule, call.torch_generator(units.device))

    def _product_counts(self, left: Tensor, right: Tensor, shots: int, call: Call) -> Tensor:
        circuit = partial(circuits.product_state, to_numpy(left), to_numpy(right))
        return self._kept(circuit, left, right, 0, shots, call)[0]

    def _product_sign_counts(
        self, left: Tensor, right: Tensor, frequencies: Tensor, rate: float, shots: int, call: Call
    ) -> Tensor:
        circuit = partial(
            circuits.product_signs, to_numpy(left), to_numpy(right), to_numpy(frequencies), rate
        )
        return self._kept(circuit, left, right, 1, shots, call)

    def _measure(self, circuit: Callable[..., Any], rows: Tensor, shots: int, call: Call) -> Tensor:
        size = rows.shape[1]
        counts = self.runner.totals(
            circuit, (to_numpy(rows),), register_size(size), shots, call.rng
        )
        return _like(rows, counts[:, :size])

    def _kept(
        self,
        circuit: Callable[..., Any],
        left: Tensor,
        right: Tensor,
        branch_wires: int,
        shots: int,
        call: Call,
    ) -> Tensor:
        """The counts of a product circuit where k reads 0, shaped (branches, I, J)."""
        sizes = (branch_wires, *product_registers(left.shape, right.shape))
        counts = self.runner.totals(circuit, (), sum(sizes), shots, call.rng)
        counts = counts.reshape([2**size for size in sizes])
        return _like(left, counts[:, 0, : left.shape[1], : right.shape[1]])


def _test_circuit(power: int) -> Callable[..., Any]:
    return partial(circuits.amplified_test, power=power) if power else circuits.hadamard_test


def _estimation_circuit(bits: int) -> Callable[..., Any]:
    return partial(circuits.amplitude_estimation, bits=bits)


def _like(tensor: Tensor, array: np.ndarray) -> Tensor:
    return torch.from_numpy(array).to(tensor.device)
