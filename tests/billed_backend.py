"""A backend whose time is billed, for tests that need no Qiskit."""

import qcnn_pl as qc
from qcnn_pl.backends.call import Backend
from qcnn_pl.backends.profile import Tariff
from qcnn_pl.core.cost import Quote

SECONDS_PER_JOB, SECONDS_PER_SHOT = 2.0, 1e-4


class Billed(Backend):
    """Runs a round as one job, and keeps its own account of the shots of each."""

    name, emulated, bills_seconds = "billed", False, True
    account = 'instance "lab" (open plan)'
    tariff = Tariff(date="2030-01", dollars_per_minute=60.0, note="Nobody checked this.")

    def __init__(self, padding=0, reported=None, paid=False):
        self.jobs, self.padding, self.reported, self.paid = [], padding, reported, paid
        self._emulator = qc.load_backend("emulator")

    @property
    def seconds(self):
        return SECONDS_PER_JOB * len(self.jobs) + SECONDS_PER_SHOT * sum(self.jobs)

    def quote(self, circuits):
        if not (shots := sum(circuit.cost.shots for circuit in circuits)):
            return Quote()
        shots += self.padding
        seconds = SECONDS_PER_JOB + SECONDS_PER_SHOT * shots
        return Quote(1, len(circuits), shots, padding=self.padding, seconds=seconds)

    def run(self, circuits, call):
        if (quote := self.quote(circuits)).jobs:
            self.jobs.append(quote.shots)
        if self.reported is not None:
            call.report_usage(quoted=quote.seconds, reported=self.reported)
        return super().run(circuits, call)

    def counts(self, circuit, call):
        return self._emulator.counts(circuit, call)

    def __deepcopy__(self, memo):
        return self
