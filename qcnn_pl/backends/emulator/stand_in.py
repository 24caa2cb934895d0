"""Emulated stand-ins for a backend: for quotes, diagnoses and controls. None takes a shot."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

from torch import Tensor

from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.emulator.backend import Emulator, emulate, simulated_tallies
from qcnn_pl.backends.profile import Noise, Profile
from qcnn_pl.core.circuit import Circuit
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.errors import NoLawError

_DEAD = Profile(device="emulator", noise=Noise(scrambling=1.0))


def stand_in(
    backend: Backend,
    noise: Literal["none", "emulated", "dead"] = "emulated",
    *,
    billed: bool = False,
    limits: bool = False,
) -> Backend:
    """A new backend that emulates this one.

    Args:
        noise: ``"none"`` is an ideal device. ``"emulated"`` keeps an emulation's own noise, and
            makes a device ideal. ``"dead"`` answers every circuit with coin flips.
        billed: Whether it books what the device would, under the device's name, and adds up for
            :func:`quoted` what the device would be sent.
        limits: Whether it refuses the calls that are too long or too wide for the backend.
    """
    made: Backend
    if noise == "dead":
        made = Emulator("emulator", _DEAD)
    elif backend.emulated and noise != "none":
        made = copy.copy(backend)
    else:
        made = StandIn(backend, billed)
    made.max_wires = backend.max_wires if limits else None
    made.max_shots_per_call = backend.max_shots_per_call if limits else None
    return made


def quoted(stand_ins: Iterable[Backend]) -> Quote:
    """What paid devices, or their fakes, would have been sent in place of billed stand-ins."""
    return sum((each.sent for each in stand_ins if isinstance(each, StandIn)), Quote())


class StandIn(Backend):
    """Emulates a device. Unlike the emulator, it also takes a user's circuit that has no law."""

    emulated = True

    def __init__(self, device: Backend, is_billed: bool) -> None:
        self._device, self._is_billed = device, is_billed
        self.name = device.name if is_billed else "emulator"
        self.sends_rounds = is_billed and device.sends_rounds
        self.sent = Quote()

    def price(self, circuit: Circuit) -> Cost:
        return self._device.price(circuit) if self._is_billed else circuit.cost

    def label(self, circuit: Circuit) -> str:
        return self._device.label(circuit) if self._is_billed else self.name

    def run(self, circuits: Sequence[Circuit], call: Call) -> list[Tensor]:
        device = self._device
        if self._is_billed and (device.paid or device.bills_seconds):
            quote, tariff = device.quote(circuits), device.tariff
            self.sent += replace(quote, dollars=tariff.dollars(quote)) if tariff else quote
        return super().run(circuits, call)

    def counts(self, circuit: Circuit, call: Call) -> Tensor:
        try:
            return emulate(circuit, call)
        except NoLawError:
            return simulated_tallies(circuit, call)
