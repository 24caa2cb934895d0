"""The backend that sends a whole round to a processor at once."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from statistics import fmean
from typing import Any, NamedTuple, Self

import numpy as np
import pennylane as qml
from torch import Tensor

from qcnn_pl.backends.call import Backend, Call
from qcnn_pl.backends.device import DeviceBackend
from qcnn_pl.backends.mitigation import Mitigated as MitigatedBySlot  # noqa: F401  For pickles.
from qcnn_pl.backends.processors.device import ProcessorDevice, request_of
from qcnn_pl.backends.processors.journal import resumable
from qcnn_pl.backends.processors.packing import Outcomes, Request
from qcnn_pl.backends.processors.provider import Program, RoundPlan
from qcnn_pl.backends.profile import Profile
from qcnn_pl.circuits.lowering import exclusively, to_gates, traced
from qcnn_pl.core.circuit import Block, Circuit
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.errors import InputError

#: Bounds the table of counts of one block.
_OUTCOMES_PER_BLOCK = 2**24
_FIDELITY_WITHOUT_WARNING = 0.5
#: A longer circuit takes long to transpile, and its gates before routing already tell enough.
_MOST_GATES_TO_TRANSPILE = 1000
#: The qubits and two-qubit gates of a Hadamard test on tiles of 4.
_SMALL_WIRES, _SMALL_GATES = 3, 6


class _SentBlock(NamedTuple):
    """A block as one request, or several if a transform folds it, and what came back for each."""

    block: Block
    requests: list[Request]
    joined: Callable[[Any], Any]
    outcomes: list[list[Outcomes]]

    def counts(self) -> np.ndarray:
        """It is made only when it is tallied, since a whole round's tables may not fit."""
        shape, _, shots, _ = self.requests[0]
        tables = np.zeros((len(self.requests), len(shots), 2 ** len(shape.measured)))
        for table, outcomes in zip(tables, self.outcomes, strict=True):
            for each in outcomes:
                table[each.lane.rows] += each.counts()
        if len(tables) == 1:
            return tables[0]
        # Extrapolation may overshoot, and no estimator can use a negative count.
        found = np.reshape(self.joined(tuple(tables)), tables.shape[1:]).clip(min=0)
        return found * (shots / found.sum(axis=1))[:, None]


class ProcessorBackend(Backend):
    """Knows of a circuit only its function, its blocks and its tally.

    Args:
        remake: Makes the device again for a model that was saved whole. The device itself is not
            saved, because it may hold a token.
    """

    emulated, sends_rounds = False, True

    def __init__(
        self,
        name: str,
        profile: Profile,
        device: ProcessorDevice,
        remake: Callable[[], ProcessorDevice] | None,
    ) -> None:
        self.name, self.profile, self.device, self._remake = name, profile, device, remake
        processor = device.processor
        limits = self.qnodes.max_wires, processor.backend.num_qubits
        self.max_wires = min(filter(None, limits), default=None)
        self.max_shots_per_call, self.tariff = profile.max_shots_per_call, profile.tariff
        self.paid = not processor.offline if profile.paid is None else profile.paid
        self.bills_seconds = processor.bills_seconds
        if profile.pack and len(self._transforms) > 1:
            raise InputError(f"pack=True needs a device with no transform, which {name} is not.")
        has_extra_noise = profile.coherent_error or profile.drift or profile.crosstalk
        if has_extra_noise and not processor.takes_extra_noise:
            raise InputError(
                f"coherent_error, drift and crosstalk cannot be added to {name}. Leave them out, "
                "or use a fake that takes them, such as 'ibm.fake_marrakesh'."
            )

    @cached_property
    def device(self) -> ProcessorDevice:
        if self._remake is None:
            raise InputError(
                f"{self.name} was saved without its transform or account. Set the backend again."
            )
        return self._remake()

    @property
    def account(self) -> str:
        return self.device.processor.account()

    @cached_property
    def qnodes(self) -> DeviceBackend:
        """The same device as any other, to load, price and draw. Here surplus shots are padding."""
        return DeviceBackend(
            self.name, self.profile.model_copy(update={"min_shots": 1}), self.device
        )

    def price(self, circuit: Circuit) -> Cost:
        cost = self.qnodes.price(circuit)
        if cost.shots and cost.wires <= (self.max_wires or cost.wires):
            self._check_fidelity(circuit)
        return cost

    def qnode(self, circuit: Circuit, seed: int) -> qml.QNode:
        return self.qnodes.qnode(circuit, seed)

    def fidelity(self, circuit: Circuit) -> float:
        gates = self.qnodes.as_loaded(circuit).shot_cost.two_qubit_gates
        if gates > _MOST_GATES_TO_TRANSPILE:
            return (1 - self.device.processor.layout().typical_error) ** gates
        return fmean(program.fidelity for program in self.programs(circuit))

    def programs(self, circuit: Circuit) -> list[Program]:
        """The circuit, which must have a row, on each slot that it would take."""
        block = next(self._blocks(self.qnodes.as_loaded(circuit), size=1))
        return list(self._plan([block]).slots[0].values())

    def quote(self, circuits: Sequence[Circuit]) -> Quote:
        loaded = map(self.qnodes.as_loaded, circuits)
        # The angles do not change the price, so only those of a block's first row are worked out.
        return self._plan([x for each in loaded for x in self._blocks(each, rows=1)]).quote()

    def resumable(self, *operands: Tensor) -> AbstractContextManager[object]:
        return nullcontext() if self.device.processor.offline else resumable(self.name, operands)

    def counts(self, circuit: Circuit, call: Call) -> Tensor:
        return self.run([circuit], call)[0]

    def run(self, circuits: Sequence[Circuit], call: Call) -> list[Tensor]:
        if self.bills_seconds and not self.device.processor.offline:
            call.report_usage(call.quoted.seconds, 0)  # Real jobs are booked one by one instead.
        sent = [(each, list(self._blocks(each))) for each in map(self.qnodes.as_loaded, circuits)]
        blocks = [block for _, own in sent for block in own]
        plan, found = self._plan(blocks), [each for block in blocks for each in block.outcomes]
        for outcomes in self.device.run(plan, int(call.rng.integers(2**63)), call.spender):
            found[outcomes.circuit].append(outcomes)
            call.progress.advance(len(outcomes.lane.rows), round(outcomes.lane.shots.mean()))
        if (tracker := self.device.tracker).active:
            shots = np.concatenate([[], *(request.shots for request in plan.requests)])
            tracker.update(executions=len(shots), shots=int(shots.sum()))
            tracker.record()
        return [call.tallies(each, ((x.block, x.counts()) for x in own)) for each, own in sent]

    @cached_property
    def _transforms(self) -> qml.CompilePipeline:
        """To gates, and then through whatever a user has put on the device."""
        plain = ProcessorDevice.preprocess_transforms(self.device)
        return qml.CompilePipeline(to_gates) + self.device.preprocess_transforms()[len(plain) :]

    def _blocks(
        self, circuit: Circuit, size: int = 0, rows: int | None = None
    ) -> Iterator[_SentBlock]:
        size = size or max(1, _OUTCOMES_PER_BLOCK >> circuit.shot_cost.wires)
        for block in map(Block.written_out, circuit.blocks(size)):
            places = block.places.reshape(len(block.places), -1)[:, 0]
            shots = np.broadcast_to(block.shots, len(places))
            with exclusively():
                tape = traced(circuit.function, *(each[:rows] for each in block.operands))
                tapes, joined = self._transforms([tape])
                requests = [request_of(tape, shots)._replace(places=places) for tape in tapes]
            yield _SentBlock(block, requests, joined, [[] for _ in requests])

    def _plan(self, blocks: Sequence[_SentBlock]) -> RoundPlan:
        requests = [request for block in blocks for request in block.requests]
        return RoundPlan(self.device.processor, requests, self.profile)

    def _check_fidelity(self, circuit: Circuit) -> None:
        """Noise is free on a fake, so only a paid processor is refused."""
        fidelity, least = self.fidelity(circuit), self.profile.min_fidelity
        if fidelity >= max(least, _FIDELITY_WITHOUT_WARNING):
            return
        size = self.qnodes.as_loaded(circuit).shot_cost
        if size.wires <= _SMALL_WIRES and size.two_qubit_gates <= _SMALL_GATES:
            remedy = "Choose a processor with lower error rates."
        elif circuit.pairs is not None:
            remedy = "Use tile=4 with estimator='hadamard', which takes 3 qubits and 6 such gates."
        else:
            remedy = circuit.advice(_SMALL_WIRES)
        finding = (
            f"On {self.name}, a circuit of {size.wires} qubits and {size.two_qubit_gates:,} "
            f"two-qubit gates has an estimated fidelity of {fidelity:.2f}, so its result would be "
            f"{'noise' if fidelity < least else 'mostly noise'}. {remedy}"
        )
        if self.paid and fidelity < least:
            raise InputError(f"{finding} To pay for it anyway, lower min_fidelity in the profile.")
        warnings.warn(finding, stacklevel=1)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        cached = ("device", "qnodes", "_transforms")
        state = {key: value for key, value in vars(self).items() if key not in cached}
        return state | {"_remake": None} if len(vars(self).get("_transforms", ())) > 1 else state
