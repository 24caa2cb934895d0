"""Emulation: each circuit's counts are drawn from its law, and no device takes a shot.

The emulator is a backend of its own, and also stands in for others in quotes and controls.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.profile import Noise, Profile, Response
from qcnn_pl.circuits.gate_counts import loading_gates
from qcnn_pl.circuits.lowering import exclusively, traced
from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.draws import CompiledDraws, new_generator
from qcnn_pl.core.errors import InputError, NoLawError
from qcnn_pl.core.operands import Pairs
from qcnn_pl.core.precision import register_size

_AMPLITUDES_AT_ONCE = 2**19
_MOST_SIMULATED_WIRES = 24
_IDEAL = Profile(device="emulator")
_DEAD = Profile(device="emulator", noise=Noise(scrambling=1.0))


class Emulator(Backend):
    """Draws the counts that a device would return. Its time does not grow with shots.

    A profile may distort the laws. A response is fitted to circuits that load one pair of vectors
    once, and bends their cosines. A circuit with k times their gates keeps a shot with probability
    gain^k, and else scrambles it.
    """

    emulated = True
    #: No distortion, as in a subclass, or in an emulator that an earlier release pickled.
    _responses: Mapping[int, Response] = {}
    _readout_error = _scrambling = 0.0

    def __init__(self, name: str, profile: Profile) -> None:
        if profile.options or profile.noise.reaches_gates or profile.loading == "unary":
            raise InputError(
                f"{name}: the emulator has no gates, so it takes no [options], gate [noise] or "
                "unary loading. Use default.mixed, or `qcnn-pl devices imitate`."
            )
        self.name = name
        self.max_wires, self.max_shots_per_call = profile.max_wires, profile.max_shots_per_call
        self._responses = {response.length: response for response in profile.response}
        self._readout_error, self._scrambling = profile.noise.readout, profile.noise.scrambling

    def price(self, circuit: Circuit) -> Cost:
        # A call is priced before its first shot, so this is where it is refused.
        if circuit.pairs is not None:
            self._response(circuit.pairs)
        return circuit.cost

    def counts(self, circuit: Circuit, call: Call) -> Tensor:
        fidelity, pairs = 1 - self._scrambling, circuit.pairs
        if pairs is not None and (response := self._response(pairs)):
            one_loading = loading_gates(1 + register_size(pairs.dimension))
            depth = circuit.shot_cost.two_qubit_gates / one_loading
            if depth <= 1 and circuit.lists_outcomes:
                circuit = circuit.on(_bent(pairs, response, call), circuit.shots)
            else:
                fidelity *= min(max(response.gain, 0), 1) ** depth
        if fidelity < 1 or self._readout_error:
            return simulated_tallies(circuit, call, fidelity, self._readout_error)
        if isinstance(draws := call.draws(circuit.device), CompiledDraws):
            return circuit.fused_draw(draws)
        return circuit.draw(draws)

    def _response(self, pairs: Pairs) -> Response | None:
        length = pairs.dimension
        if self._responses and length not in self._responses:
            raise InputError(
                f"{self.name} imitates patches of {', '.join(map(str, self._responses))} entries; "
                f"these have {length}. Run `qcnn-pl devices imitate` with --length {length}."
            )
        return self._responses.get(length)


def _bent(pairs: Pairs, response: Response, call: Call) -> Pairs:
    """The same vectors, with the cosines that the device would read."""
    line = pairs.cosines() * response.gain + response.offset
    cosines = torch.normal(line, response.scatter, generator=new_generator(line.device, call.rng))
    bent = copy.copy(pairs)
    vars(bent)["exact"] = lambda: cosines * pairs.scales
    return bent


def simulated_tallies(
    circuit: Circuit, call: Call, fidelity: float = 1.0, readout_error: float = 0.0
) -> Tensor:
    """Tallies of shots that are coin flips unless they survive, and whose bits may then flip.

    That can bring in outcomes which a law leaves out. They are taken from the state vector.
    """
    if not (fidelity and readout_error):  # Flipping the bits of coin flips changes nothing.
        with suppress(NoLawError):
            return circuit.draw_scrambled(call.draws(circuit.device), fidelity)
    wires = circuit.cost.wires
    law = circuit.law().flatten(0, -2).cpu().numpy() if circuit.lists_outcomes else None
    if law is None and not fidelity and circuit.rows:  # Coin flips need only the measured wires.
        tape = traced(circuit.function, *next(circuit.blocks(1)).written_out().operands)
        wires = len(tape.measurements[0].wires)
    if law is None and wires > _MOST_SIMULATED_WIRES:
        raise InputError(
            f"Emulating this circuit takes its state vector, and its {wires} qubits are over "
            f"{_MOST_SIMULATED_WIRES}. {circuit.advice(_MOST_SIMULATED_WIRES)}"
        )

    def noiseless(block: Block) -> np.ndarray:
        if law is not None:
            return law[block.places]
        if not fidelity:
            return np.zeros((len(block.places), 2**wires))
        with exclusively():
            device = qml.device("qcnn.qubit")
            qnode = qml.QNode(circuit.function, device, diff_method=None, interface=None)
            return np.reshape(qnode(*block.written_out().operands), (len(block.places), -1))

    def counts_of(block: Block) -> np.ndarray:
        chances = noiseless(block)
        outcomes = np.arange(chances.shape[1])
        chances = fidelity * chances + (1 - fidelity) / len(outcomes)
        for bit in range(len(outcomes).bit_length() - 1 if readout_error else 0):
            chances = (1 - readout_error) * chances + readout_error * chances[:, outcomes ^ 2**bit]
        shots, weights = torch.tensor(block.shots, device="cpu"), torch.from_numpy(chances)
        return CompiledDraws(call.rng).multinomial(shots, weights, complete=True).numpy()

    blocks = circuit.blocks(max(1, _AMPLITUDES_AT_ONCE >> wires))
    return call.tallies(circuit, ((block, counts_of(block)) for block in blocks))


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
        made = StandIn(backend if billed else Emulator("emulator", _IDEAL))
    made.max_wires = backend.max_wires if limits else None
    made.max_shots_per_call = backend.max_shots_per_call if limits else None
    return made


def quoted(stand_ins: Iterable[Backend]) -> Quote:
    """What paid devices, or their fakes, would have been sent in place of billed stand-ins."""
    return sum((each.sent for each in stand_ins if isinstance(each, StandIn)), Quote())


class StandIn(Emulator):
    """Emulates a device, at the device's prices. It also takes a user's circuit that has no law."""

    def __init__(self, device: Backend) -> None:
        self._device = device
        self.name, self.sends_rounds = device.name, device.sends_rounds
        self.sent = Quote()

    def price(self, circuit: Circuit) -> Cost:
        return self._device.price(circuit)

    def label(self, circuit: Circuit) -> str:
        return self._device.label(circuit)

    def run(self, circuits: Sequence[Circuit], call: Call) -> list[Tensor]:
        device = self._device
        if device.paid or device.bills_seconds:
            quote, tariff = device.quote(circuits), device.tariff
            self.sent += replace(quote, dollars=tariff.dollars(quote)) if tariff else quote
        return super().run(circuits, call)

    def counts(self, circuit: Circuit, call: Call) -> Tensor:
        try:
            return super().counts(circuit, call)
        except NoLawError:
            return simulated_tallies(circuit, call)
