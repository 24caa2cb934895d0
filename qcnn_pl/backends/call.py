"""The two sides of running circuits: a call that asks and pays, and a backend that counts."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import chain, zip_longest
from typing import TypeVar

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qcnn_pl.backends.profile import Tariff
from qcnn_pl.core import ledger
from qcnn_pl.core.circuit import Algorithm, Block, Circuit, Rounds, Step, together, watched
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.draws import CompiledDraws, Draws, TorchDraws, new_generator, new_rng
from qcnn_pl.core.errors import InputError, ShotLimitError
from qcnn_pl.core.ledger import Spender
from qcnn_pl.core.progress import ShotProgress

AnyAlgorithm = TypeVar("AnyAlgorithm", bound=Algorithm)


class Backend(ABC):
    """A way to get the counts of a circuit. It does not know what they mean."""

    name: str
    #: Whether counts are drawn from laws, rather than measured on a device.
    emulated: bool
    #: Whether it runs or emulates the algorithms' circuits, and is not just a model of their error.
    runs_circuits = True
    #: Whether its shots may cost money, so that commands show a quote and ask first.
    paid = False
    #: Whether its processor's time is billed, or would be if it were real. Quotes then give it.
    bills_seconds = False
    #: Whether a round is laid out as jobs, whose padding the quote gives.
    sends_rounds = False
    tariff: Tariff | None = None
    #: Whether its name alone is enough to make it again.
    is_named = False
    #: Whether its device is wrapped in a transform, such as ``qml.add_noise``.
    is_transformed = False
    max_wires: int | None = None
    max_shots_per_call: int | None = None

    @property
    def account(self) -> str:
        """Who pays, such as an instance and its plan, and what is left of its allowance now."""
        return ""

    def in_place_of(self, algorithm: AnyAlgorithm) -> AnyAlgorithm:
        """What runs here in the place of an estimator or a readout. It is usually the same."""
        return algorithm

    @abstractmethod
    def counts(self, circuit: Circuit, call: "Call") -> Tensor:
        """The circuit's tallies, shaped ``circuit.shape``. The call has paid for them."""

    def run(self, circuits: Sequence[Circuit], call: "Call") -> list[Tensor]:
        """The tallies of a round. Its circuits do not depend on each other, and may share a job."""
        return [self.counts(circuit, call) for circuit in circuits]

    def resumable(self, *operands: Tensor) -> AbstractContextManager[object]:
        """Surrounds a pass, so that an interrupted one has the same circuits when it is redone."""
        return nullcontext()

    def price(self, circuit: Circuit) -> Cost:
        """What :meth:`counts` will spend on this circuit."""
        return circuit.cost

    def quote(self, circuits: Sequence[Circuit]) -> Quote:
        """What :meth:`run` would submit for a round; by default, a job for each circuit."""
        costs = map(self.price, circuits)
        return sum((Quote(1, c.circuits, c.shots, qubits=c.wires) for c in costs), Quote())

    def label(self, circuit: Circuit) -> str:
        """The name under which the ledger books this circuit."""
        return self.name

    def check_seconds_budget(self) -> None:
        """Say so, if a budget of seconds would not limit this backend."""
        if self.bills_seconds:
            return
        reason = f"{self.name} bills no processor time, so max_seconds cannot limit it."
        if self.paid:
            raise InputError(f"{reason} Give max_shots instead.")
        warnings.warn(f"{reason} Use max_shots, or a backend such as ibm.fake_fez.", stacklevel=1)

    def qnode(self, circuit: Circuit, seed: int) -> qml.QNode:
        """An estimator's circuit as a QNode on vectors, for users to draw and to run."""
        raise InputError(
            f"{self.name} has no PennyLane device, so it has no QNode. To see the circuit, set "
            "backend='default.qubit'."
        )


class Call:
    """One pass of one layer. The open ledgers pay for each of its rounds before it runs."""

    def __init__(self, spender: Spender, backend: Backend) -> None:
        self.spender, self.backend = spender, backend
        self.progress = ShotProgress(backend.name)
        #: The quote for the round that is running.
        self.quoted = Quote()
        self._is_quoted = backend.bills_seconds or backend.sends_rounds
        self._shots = 0

    @cached_property
    def rng(self) -> np.random.Generator:
        return new_rng()

    def draws(self, device: torch.device) -> Draws:
        """The samplers for tensors on this device."""
        if device.type == "cpu":
            return CompiledDraws(self.rng)
        return TorchDraws(new_generator(device, self.rng))

    @contextmanager
    def running(self, *operands: Tensor) -> Iterator[None]:
        """Surrounds the whole pass on these operands, which is made in their own precision."""
        exact = torch.autocast(operands[0].device.type, enabled=False)
        with exact, self.backend.resumable(*operands):
            yield

    def perform(self, steps: Sequence[Step], later: Sequence[Circuit] = ()) -> list[Tensor]:
        """The result of each step. None starts unless all, and ``later``, can be paid for."""
        if self._is_quoted:
            self.admit(*_expected_rounds(steps), later)
        else:
            stated = ((self.backend.emulated and step.ceiling) or step.circuits for step in steps)
            self.admit(chain(*stated, later))
        rounds = together([self._booked(step) for step in steps])
        try:
            circuits = next(rounds)
            while True:
                circuits = rounds.send(self.run_round(circuits))
        except StopIteration as end:
            return end.value

    def admit(self, *rounds: Iterable[Circuit]) -> None:
        """Add up all that the call will run, so that a call which cannot finish does not start."""
        cost, quote = Cost(), Quote()
        for circuits in rounds:
            prices, jobs = self._price_round(circuits)
            cost, quote = sum(prices, cost), quote + jobs
        budgets = [each.max_seconds for each, _ in ledger.following(self.spender)]
        if cost.shots and any(budget is not None for budget in budgets):
            self.backend.check_seconds_budget()
        with ledger.bookkeeping:
            self._check_limits(cost.shots + quote.padding, quote.seconds)
        self.progress.expected = cost

    def run(self, circuit: Circuit, subroutine: str) -> Tensor:
        """The tallies of a lone circuit. The ledger books them under ``subroutine``."""
        circuit.subroutine = subroutine
        return self.run_round([circuit])[0]

    def run_round(self, circuits: Sequence[Circuit]) -> list[Tensor]:
        prices, quote = self._price_round(circuits)
        with ledger.bookkeeping:
            self._check_limits(sum(price.shots for price in prices) + quote.padding, quote.seconds)
            for circuit, price in zip(circuits, prices, strict=True):
                self._record(circuit.subroutine, price, circuit)
            if quote.padding:
                cost = sum(prices, Cost())
                padding = cost * (quote.padding / cost.shots)
                self._record("padding", replace(padding, circuits=0, shots=quote.padding))
            if self.backend.bills_seconds:
                ledger.record_seconds(self.spender, quote.seconds)
        self.quoted = quote
        return self.backend.run(circuits, self)

    def report_usage(self, quoted: float, reported: float) -> None:
        """Book the seconds that a provider reports for a job, in place of those of its quote."""
        with ledger.bookkeeping:
            ledger.record_seconds(self.spender, reported - quoted)

    def tallies(self, circuit: Circuit, counted: Iterable[tuple[Block, np.ndarray]]) -> Tensor:
        """The tallies of all rows, from each block's counts. Dropped shots get their own row."""
        tallies = np.zeros(circuit.shape)
        for block, counts in counted:
            kept = circuit.tally(counts, block)
            tallies.reshape(-1, *kept.shape[block.places.ndim :])[block.places] = kept
        if circuit.dropped:
            self.rebook(circuit, "dropped", circuit.shot_cost * circuit.dropped)
        return torch.from_numpy(tallies).to(circuit.device)

    def rebook(self, circuit: Circuit, subroutine: str, cost: Cost) -> None:
        """Move part of a running circuit's cost to a row of its own. The total stays."""
        with ledger.bookkeeping:
            self._record(circuit.subroutine, cost * -1, circuit)
            self._record(subroutine, cost, circuit)

    def _booked(self, step: Step) -> Rounds[Tensor]:
        if step.classical_queries or (step.subroutine and not self.backend.runs_circuits):
            with ledger.bookkeeping:
                self._record(step.subroutine, Cost(queries=step.classical_queries))
        return watched(step.rounds, lambda circuit: setattr(circuit, "subroutine", step.subroutine))

    def _record(self, subroutine: str, cost: Cost, circuit: Circuit | None = None) -> None:
        label = self.backend.name if circuit is None else self.backend.label(circuit)
        ledger.record(self.spender, subroutine, label, self.backend.emulated, cost)
        self._shots += cost.shots

    def _price_round(self, circuits: Iterable[Circuit]) -> tuple[list[Cost], Quote]:
        """The price of each circuit and, where time is billed, the quote for their jobs."""
        if not self._is_quoted:
            return list(map(self._price_if_it_fits, circuits)), Quote()
        circuits = list(circuits)
        prices = list(map(self._price_if_it_fits, circuits))
        with ledger.bookkeeping:  # Laying out the jobs of far too many shots would take long.
            self._check_limits(sum(price.shots for price in prices), 0)
        return prices, self.backend.quote(circuits)

    def _price_if_it_fits(self, circuit: Circuit) -> Cost:
        price, most = self.backend.price(circuit), self.backend.max_wires
        if most is not None and price.wires > most:
            raise InputError(
                f"This circuit needs {price.wires} qubits, over the {most} that "
                f"{self.backend.name} allows (its own wires, or max_wires in its profile). "
                f"{circuit.advice(most)}"
            )
        return price

    def _check_limits(self, shots: int, seconds: float) -> None:
        name, limit = self.backend.name, self.backend.max_shots_per_call
        needed = self._shots + shots
        if limit is not None and needed > limit:
            free = "" if name == "qcnn.qubit" else ", or backend='qcnn.qubit', where shots are free"
            raise ShotLimitError(
                f"This call needs at least {needed:,} shots, over the {limit:,} that {name} allows "
                f"in one call. Use a coarser precision or a smaller batch{free}. To raise the "
                "limit, set max_shots_per_call in a profile or in qc.load_backend()."
            )
        ledger.check_budgets(self.spender, shots, seconds)


def _expected_rounds(steps: Sequence[Step]) -> list[list[Circuit]]:
    """The stated circuits, in the most rounds that they could take: each round is a billed job."""
    stages = []
    for step in steps:
        circuits = list(step.circuits)
        # The stages of a readout wait for each other, as do those of an adaptive estimator.
        in_turn = step.is_bound or any(circuit.pairs is None for circuit in circuits)
        stages.append([[circuit] for circuit in circuits] if in_turn else [circuits])
    return [list(chain(*parts)) for parts in zip_longest(*stages, fillvalue=[])]
