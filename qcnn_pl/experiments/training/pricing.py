"""What a run will spend, found by emulation before it starts, and how it keeps to its budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import torch
from torch import Tensor, nn

from qcnn_pl.backends.billing import Bill
from qcnn_pl.backends.emulation import quoted
from qcnn_pl.conversion.copies import borrowed, make_emulated, own_qnodes, quantum_layers
from qcnn_pl.core.cost import Cost, Quote
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.ledger import Ledger, track, untracked
from qcnn_pl.cost.counts import backward_cost, observe, worst_forward_cost
from qcnn_pl.cost.scores import OfOutput
from qcnn_pl.experiments.data import spread
from qcnn_pl.experiments.files.tables import Training
from qcnn_pl.experiments.networks.build import as_inputs, backends_of, bills_seconds, scoring_batch
from qcnn_pl.experiments.networks.qnodes import QNODE, counting_qnodes
from qcnn_pl.experiments.training.tasks import Task, evaluating

#: No job is billed just as the last one was. The test starts only with the smaller of these
#: factors to spare, and the larger is set aside for it.
_SPARE_AT_THE_TEST, _SPARE_TIME = 1.05, 1.1
#: Until a paid processor has sent a bill, its bills may be this many times their quotes.
_FIRST_DOUBT = 4


@dataclass(frozen=True)
class Spend:
    """Some work, as the ledger counts it and as a device with a bill is sent it."""

    cost: Cost = field(default_factory=Cost)
    quote: Quote = field(default_factory=Quote)

    @property
    def shots(self) -> int:
        """Those that a budget has to cover."""
        return self.cost.shots + self.quote.padding

    def __add__(self, other: "Spend") -> "Spend":
        return Spend(self.cost + other.cost, self.quote + other.quote)

    def __mul__(self, times: float) -> "Spend":
        return Spend(self.cost * times, self.quote * times)


class Price:
    """What one step, one validation and the test of a run are each expected to spend.

    With ``worst`` it is the most that they can spend, for any weights. No device takes a shot, and
    the network is left as it was.

    Raises:
        InputError: The network, its loss or its device would refuse a batch.
    """

    def __init__(self, task: Task, worst: bool = False) -> None:
        self._task, self.step = task, Spend()
        if task.steps:
            last = task.size("train") - (task.steps_per_epoch - 1) * task.plan.batch_size
            inputs, loss = task.typical_batch(max(task.plan.batch_size, last))
            with borrowed(task.trained):
                self.step = _price_batch(task.network, inputs, loss, worst)
        scoring = scoring_price(task.network, task.data.train_images, task.plan, worst)
        self.validation, self.test = scoring(task.size("validation")), scoring(task.size("test"))

    def left(self, done: int = 0) -> Spend:
        """What is left to spend once so many steps are done."""
        steps, every = self._task.steps, self._task.validate_every
        validations = max(1, math.ceil(steps / every) - done // every)
        return self.step * (steps - done) + self.validation * validations + self.test


def scoring_price(
    network: nn.Module, images: Tensor, plan: Training, worst: bool = False
) -> Callable[[int], Spend]:
    """The price of scoring images like these, as a function of their number."""
    batch_size = scoring_batch(network, images, plan)

    @cache
    def of_batch(size: int) -> Spend:
        chosen = spread(len(images), size).repeat(math.ceil(size / len(images)))[:size]
        with evaluating(network, plan.test_shots):
            inputs = as_inputs(images[chosen], network, plan)
            return _price_batch(network, inputs, None, worst)

    def of_images(count: int) -> Spend:
        if not count:
            return Spend()
        size = min(count, batch_size)
        if worst and count % size:
            return of_batch(size) * (count // size) + of_batch(count % size)
        return of_batch(size) * (count / size)

    return of_images


def is_paid(network: nn.Module) -> bool:
    return any(backend.paid for backend in backends_of(network))


def confirm_scoring(
    network: nn.Module, images: Tensor, plan: Training, confirm: bool, repeats: int = 1
) -> None:
    """Ask before these images are run on a paid device. Other backends need no confirmation."""
    if is_paid(network):
        spend = scoring_price(network, images, plan)(len(images)) * repeats
        Bill(backends_of(network), spend.quote).confirm(confirm)


def _price_batch(network: nn.Module, inputs: Tensor, loss: OfOutput | None, worst: bool) -> Spend:
    """A step if there is a loss, and else a forward pass."""
    with borrowed(network), untracked(), seeded(0):
        network.train(loss is not None)
        if worst:
            bound = Cost()
            for seen in observe(network, inputs, loss):
                bound += worst_forward_cost(seen, seen.layer.settings) + backward_cost(seen)
            if not (bills_seconds(network) or own_qnodes(network)):
                return Spend(bound)
            # A blank patch is free, so the dearest jobs are those of inputs that have none.
            for layer in quantum_layers(network).values():
                layer.register_forward_pre_hook(_without_blanks)
        # The emulation has each device's limits and prices, so it refuses what they would.
        make_emulated(network, keep_limits=True)
        with track(network) as ledger, counting_qnodes(network), torch.set_grad_enabled(bool(loss)):
            outputs = network(inputs)
            if loss is not None:
                loss(outputs).backward()
        cost = bound + ledger.by_subroutine.get(QNODE, Cost()) if worst else ledger.total
        return Spend(cost, quoted(backends_of(network)))


def _without_blanks(layer: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return inputs[0] + torch.rand_like(inputs[0]), *inputs[1:]


class Budget:
    """The shots and the seconds that a run may spend. Making it refuses one that is too small.

    The prices in seconds are quotes, which it corrects by the bills that have come in.
    """

    def __init__(self, task: Task, ledger: Ledger) -> None:
        self._task, self._ledger, plan = task, ledger, task.plan
        for backend in backends_of(task.network) if plan.max_seconds else ():
            backend.check_seconds_budget()
        self.shots = plan.max_shots
        self.seconds = plan.max_seconds if bills_seconds(task.network) else None
        self._scoring = scoring_price(task.network, task.data.train_images, plan, worst=True)
        self._validation = self._test = Spend()
        if self.shots or self.seconds:
            self._validation = self._scoring(task.size("validation"))
            self._test = self._scoring(task.size("test"))
        scoring = self._validation + self._test
        for unit, budget, needed in (
            ("shots", self.shots, scoring.shots),
            ("seconds", self.seconds, round(_SPARE_TIME * scoring.quote.seconds, 1)),
        ):
            if budget and needed > budget:
                raise InputError(
                    f"max_{unit} is {budget:,.12g}, but the final evaluation alone may take "
                    f"{needed:,} {unit}. Raise it, or lower data.test_limit or the shots."
                )

    @cached_property
    def price(self) -> Price:
        """What the run is expected to spend."""
        return Price(self._task)

    def open_step(self, wanted: int) -> int:
        """Let the ledger spend all but what one validation and the test may take.

        Returns:
            How many of the steps that are still wanted the seconds will cover.
        """
        self._set_aside(self._validation + self._test)
        if self._ledger.max_seconds is None:
            return wanted
        step, validation = self.price.step.quote, self.price.validation.quote
        each = step.seconds + validation.seconds / self._task.validate_every
        covered = int(self._ledger.seconds_left / (self._ledger.overrun * each)) if each else wanted
        return min(wanted, max(0, covered))

    def open_validation(self) -> None:
        self._set_aside(self._test)

    def open_test(self) -> int:
        """Let the ledger spend the rest. Gives the number of test images that this covers."""
        self._set_aside(Spend())
        images, quote = self._task.size("test"), self._test.quote
        if not (self.seconds and self._ledger.bills):
            return images
        left = self._ledger.seconds_left / self._markup()
        while images > 1 and (needed := _SPARE_AT_THE_TEST * quote.seconds) > left:
            images = max(1, int(images * min(0.95, left / needed)))
            quote = self._scoring(images).quote
        return images

    def _set_aside(self, reserve: Spend) -> None:
        if self.shots:
            self._ledger.max_shots = self.shots - reserve.shots
        if self.seconds:
            quoted = _SPARE_TIME * reserve.quote.seconds
            # However high the bills, training keeps half. The test then takes fewer images.
            most = max(quoted, self.seconds / 2)
            self._ledger.max_seconds = self.seconds - min(self._markup() * quoted, most)

    def _markup(self) -> float:
        """How many times its quote the test may cost. The largest job so far is most like it."""
        if not self._ledger.processor_seconds and is_paid(self._task.network):
            return _FIRST_DOUBT
        quoted, billed = max(self._ledger.bills.values(), default=(0, 0))
        return max(self._ledger.overrun, billed / quoted if quoted else 1)
