"""Paid jobs: each is noted in a journal, sent once, awaited, collected and booked at its bill."""

import copy
import hashlib
import json
import math
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import platformdirs
import torch

from qcnn_pl.backends.processors.packing import Batch, Lane, Outcomes, PackedJob, Request
from qcnn_pl.compat.runs import first_keys, upgraded_entry
from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.core.ledger import Ledger, Spender, bookkeeping, check_budgets, following
from qcnn_pl.formats.storage import write_bytes
from qcnn_pl.formats.textfiles import check_format, user_path

if TYPE_CHECKING:  # Every run opens a journal, with Qiskit or without.
    from qcnn_pl.backends.processors.provider import Processor, RoundPlan

Answer = TypeVar("Answer")
JOURNAL_FORMAT = 2
#: Another machine rounds differently, and so changes a row's mark by less than this.
_ROUNDING_OF_A_MARK = 3
#: A job is taken for a round's own if this share of its rows is.
_SHARE_OF_ITS_ROWS = 0.9
#: A job is cut off when it has taken this many times its quote.
_MOST_OVERRUN = 20
#: A bill that is still pending after these is read again after the next round.
_PAUSES_FOR_BILLS = (0, 0.5, 1, 2, 4, 8, 16)
_TOO_MANY_REQUESTS, _PAUSES_WHEN_BUSY = 429, (5, 15, 30, *[60] * 60)
_MOST_MISSED_ANSWERS, _SECONDS_BETWEEN_REPORTS = 10, 1800
_FAILED = ("ERROR", "CANCELLED")
_TO_COLLECT = "Run the same code again, or the command with --resume, to collect it."


@dataclass
class Entry:
    """One job. It says which row each slot ran, so it can be read after the layout has changed.

    Attributes:
        path: Its file, whose stem is also the job's tag at the provider.
        job: The job, whose rows are named by their places.
        seconds: Its quote.
        marks: For each lane, a number for each row that stands for the row's angles.
        job_id: ``None`` until the provider has answered.
        bits: For each lane, the shots that came back, eight to a byte.
        sent: The provider's own object for the job, which is not stored.
    """

    path: Path
    job: PackedJob
    seconds: float
    processor: str
    marks: list[Any] | None
    job_id: str | None = None
    bits: list[Any] | None = None
    sent: Any = None

    def write(self) -> None:
        own = {key: x for key, x in vars(self).items() if key not in ("path", "job", "sent")}
        record = {"format": JOURNAL_FORMAT, **own, **self.job._asdict()}
        write_bytes(self.path, json.dumps(record, default=np.ndarray.tolist).encode())

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            record = dict(json.loads(path.read_bytes()))
            check_format(record, JOURNAL_FORMAT, path)
            record = upgraded_entry(record)
            batches = [
                Batch(circuit, sets, [Lane(tuple(slot), *map(np.array, x)) for slot, *x in lanes])
                for circuit, sets, lanes in record.pop("batches")
            ]
            return cls(path, PackedJob(record.pop("shots"), batches), **record)
        except InputError:
            raise
        except (OSError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged. Restore it, or {_to_pay_again(path)}") from error

    def rows_in(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """For each lane, where its rows are now, or −1 for those that are gone or have changed."""
        if self.marks is None:  # The key of the first format stood for the very same rows.
            return [lane.rows for _, lane in self.job.lanes]
        found = []
        for (circuit, lane), marks in zip(self.job.lanes, self.marks, strict=True):
            _, angles, _, places = requests[circuit]
            order = places.argsort()
            rows = order.take(places.searchsorted(lane.rows, sorter=order), mode="clip")
            is_same = abs(_marks(angles[rows]) - marks) < _ROUNDING_OF_A_MARK
            found.append(np.where(is_same & (places[rows] == lane.rows), rows, -1))
        return found

    def claim(self, plan: "RoundPlan") -> list[Lane]:
        """Its lanes, with those of their shots that the round wants, and then no longer does."""
        lanes = []
        for (circuit, lane), rows in zip(self.job.lanes, self.rows_in(plan.requests), strict=True):
            kept = np.minimum(lane.shots, plan.wanted[circuit][rows]) * (rows >= 0)
            np.subtract.at(plan.wanted[circuit], rows, kept)
            lanes.append(Lane(lane.slot, rows, kept))
        return lanes

    def outcomes(self, claimed: Sequence[Lane]) -> Iterator[Outcomes]:
        for (circuit, lane), own, x in zip(self.job.lanes, claimed, self.bits or (), strict=True):
            bits = np.unpackbits(np.asarray(x, np.uint8), axis=0, count=lane.shots.sum()) > 0
            if (used := own.shots > 0).any():
                kept = Lane(own.slot, own.rows[used], own.shots[used])
                yield Outcomes(circuit, kept, own.first_shots(bits, lane.shots))

    def status(self) -> str:
        failure = f"Job {self.sent.job_id()} on {self.processor} goes on, but contact was lost"
        status = ask(self.sent.status, failure, _TO_COLLECT)
        return getattr(status, "name", status)

    def wait(self, label: str) -> str:
        """The status with which the job ends."""
        started, missed, shown = time.monotonic(), 0, ("", 0)
        while True:
            waited = time.monotonic() - started
            try:
                status, missed = self.status(), 0
            except QcnnError:
                status, missed = "out of reach", missed + 1
                if missed > _MOST_MISSED_ANSWERS:
                    raise
            if status in ("DONE", *_FAILED):
                return status
            if shown != (shown := (status, int(waited // _SECONDS_BETWEEN_REPORTS))):
                say(f"{label} is {status.lower()}, after {timedelta(seconds=round(waited))}.")
            # Ever less often, so that a long wait also outlasts a long loss of the network.
            time.sleep(min(0.2 + waited / 20, 60))

    def fetch(self, processor: "Processor", spender: Spender) -> None:
        """Wait for the job, and store its bits."""
        label, job = f"Job {self.sent.job_id()} on {processor.name}", self.job
        try:
            status = self.wait(label)
        except KeyboardInterrupt:
            say(f"{label} goes on, and is billed unless you cancel it there. {_TO_COLLECT}")
            raise
        if status in _FAILED:
            _read_bills(processor, _ledgers_of(spender))
            check_budgets(spender, 0, self.seconds)  # The budget may be what cut it off.
            # A client raises the reason when it is asked for the result.
            ask(self.sent.result, f"{label} failed", "Run again to send it anew.")
            raise QcnnError(f"{label} failed. Run again to send it anew.")
        failure = f"{label} could not be read"
        found = ask(lambda: processor.bits(self.sent.result(), job), failure, _TO_COLLECT)
        if [bits.shape[:2] for bits in found] != [(x.sets, job.shots) for x in job.batches]:
            raise QcnnError(
                f"{label} has finished, but its result is empty or partial. {_TO_COLLECT} If it "
                f"stays so, {_to_pay_again(self.path)}"
            )
        self.bits = [np.packbits(bits, axis=0) for bits in job.kept_bits(found)]
        self.write()


class Journal:
    """A folder with a file for each job, under a key that stands for the job's round.

    Attributes:
        ledger: If it is set, it is charged for every job here, even one that is not used again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.ledger: Ledger | None = None
        self._used: set[Path] = set()
        self._processors: dict[str, Processor] = {}

    def __len__(self) -> int:
        return len(self._paths("*"))

    def release(self) -> None:
        """Delete the jobs that have been used. Others wait for the call that sent them."""
        while self._used:
            self._used.pop().unlink(missing_ok=True)

    def clear(self) -> None:
        self._used.update(self._paths("*"))
        self.release()

    def settle(self) -> None:
        """Charge the ledger for the jobs of earlier attempts that this one has not met."""
        if self.ledger is None:
            return
        for entry in map(Entry.read, sorted(set(self._paths("*")) - self._used)):
            processor = self._processors.get(entry.processor)
            if processor or not entry.processor:  # Any other waits for its processor's first round.
                self._used.add(entry.path)
            if processor and processor.bills_seconds:
                self._take_up(entry, processor, [self.ledger])
        for processor in self._processors.values():
            _read_bills(processor, [self.ledger])

    def collect(self, plan: "RoundPlan", seed: int | None, spender: Spender) -> Iterator[Outcomes]:
        """A round's shots: from its earlier jobs, and from new ones for what those lack."""
        processor, shapes = plan.processor, [request.shape for request in plan.requests]
        self._processors[processor.name], ledgers, claims = processor, _ledgers_of(spender), []
        key = hashlib.sha256(f"{processor.name} {seed} {shapes}".encode()).hexdigest()[:24]
        earlier = self._paths(key, *first_keys(processor.name, seed, plan.requests))
        for entry in map(Entry.read, earlier):
            if np.mean(np.concatenate(entry.rows_in(plan.requests)) >= 0) >= _SHARE_OF_ITS_ROWS:
                self._take_up(entry, processor, ledgers)
                if entry.job_id and not (entry.sent or entry.bits):
                    raise QcnnError(
                        f"This account has no job {entry.job_id} on {processor.name}. Use the "
                        f"account and instance that sent it, or {_to_pay_again(entry.path)}"
                    )
                if entry.bits or (entry.sent and entry.status() not in _FAILED):
                    claims.append((entry, entry.claim(plan)))
        # All are sent before any is awaited, so that they queue together.
        for entry in self._send(plan, plan.jobs(np.random.default_rng(seed)), key, spender):
            self._take_up(entry, processor, ledgers)
            claims.append((entry, entry.claim(plan)))
        for entry, lanes in claims:
            if entry.bits is None:
                entry.fetch(processor, spender)
            yield from entry.outcomes(lanes)
        _read_bills(processor, ledgers)

    def _send(
        self, plan: "RoundPlan", jobs: list[PackedJob], key: str, spender: Spender
    ) -> Iterator[Entry]:
        if not jobs:
            return
        self.settle()
        check_budgets(spender, 0, quoted := plan.quote(jobs).seconds)
        allowed = min([_MOST_OVERRUN * quoted, *(x.seconds_left for x in _ledgers_of(spender))])
        name, submit = plan.processor.name, plan.processor.submit
        for number, job in enumerate(jobs, start=len(self._paths(key))):
            seconds, marks, named = plan.quote([job]).seconds, [], copy.deepcopy(job)
            for circuit, lane in named.lanes:
                marks.append(_marks(plan.requests[circuit].angles[lane.rows]))
                lane.rows[:] = plan.requests[circuit].places[lane.rows]
            path = self.folder / f"{key}-{number:05}-{uuid.uuid4().hex[:8]}.json"
            (entry := Entry(path, named, seconds, name, marks)).write()
            most = max(math.ceil(seconds), math.floor(allowed * (seconds / (quoted or 1))))
            failure, advice = f"A job could not be sent to {name}", f"If it arrived: {_TO_COLLECT}"
            entry.sent = ask(partial(submit, plan, job, path.stem, most), failure, advice)
            entry.job_id = entry.sent.job_id()
            entry.write()
            say(f"Sent job {entry.job_id} to {name}.")
            yield entry

    def _take_up(self, entry: Entry, processor: "Processor", ledgers: list[Ledger]) -> None:
        """Find the job if it is needed, and book it at its quote until its bill is read."""
        self._used.add(entry.path)
        if entry.sent is None and (processor.bills_seconds or not entry.bits):
            entry.sent = ask(
                lambda: processor.retrieve(entry.job_id, entry.path.stem),
                f"Job {entry.job_id or entry.path.stem} could not be looked up",
                f"{_TO_COLLECT} If it stays so, {_to_pay_again(entry.path)}",
            )
        if entry.sent and processor.bills_seconds:
            processor.unbilled[entry.path.stem] = entry.sent, entry.seconds, ledgers
        if (entry.sent or entry.bits) and processor.bills_seconds:
            with bookkeeping:
                for ledger in ledgers:
                    ledger.book_job(entry.path.stem, entry.seconds, None)

    def _paths(self, *keys: str) -> list[Path]:
        return [path for key in keys for path in sorted(self.folder.glob(f"{key}-*-*.json"))]


def _read_bills(processor: "Processor", open_ledgers: list[Ledger]) -> None:
    """Correct every ledger that holds a job, also one that has taken over another's totals."""
    for pause in _PAUSES_FOR_BILLS:
        time.sleep(pause if processor.unbilled else 0)
        for tag, (sent, quoted, ledgers) in list(processor.unbilled.items()):
            if (billed := processor.bill(sent)) is not None:
                with bookkeeping:
                    processor.unbilled.pop(tag, None)
                    for ledger in (x for x in [*ledgers, *open_ledgers] if tag in x.bills):
                        ledger.book_job(tag, quoted, billed)


def _ledgers_of(spender: Spender) -> list[Ledger]:
    return [ledger for ledger, _ in following(spender)]


def _marks(angles: np.ndarray) -> np.ndarray:
    return np.rint(1e4 * angles @ np.cos(np.arange(angles.shape[1]))).astype(int)


def _to_pay_again(path: Path) -> str:
    return f"delete {path} to pay for it again."


def ask(
    request: Callable[[], Answer], failure: str, advice: str, kind: type[QcnnError] = QcnnError
) -> Answer:
    """A provider's answer. Its client lets through the errors of libraries that share no base."""
    pauses = iter(_PAUSES_WHEN_BUSY)
    while True:
        try:
            return request()
        except Exception as error:
            holders = (error, error.__context__, getattr(error, "response", None))
            is_busy = any(getattr(x, "status_code", 0) == _TOO_MANY_REQUESTS for x in holders)
            if not is_busy or (pause := next(pauses, None)) is None:
                reason = str(error).strip("'\". ") or type(error).__name__
                raise kind(f"{failure}: {reason}. {advice}") from error
        say(f"The service has too many requests. The next try is in {pause} seconds.")
        time.sleep(pause)


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


# Shared by all threads, because torch may run a backward pass on a thread of its own.
_open_journals: list[Journal] = []
_journal_of_pass: ContextVar[Journal | None] = ContextVar("journal_of_pass", default=None)


@contextmanager
def journal(folder: str | os.PathLike[str]) -> Iterator[Journal]:
    """Note every job of a real processor in this folder, which is made when the first is sent.

    If the block runs again from the same ``torch.manual_seed``, it collects those jobs, finished
    or not, and sends only the ones that are missing.
    """
    opened = Journal(user_path(folder))
    _open_journals.append(opened)
    try:
        yield opened
    finally:
        _open_journals.remove(opened)


def open_journal() -> Journal | None:
    return _open_journals[-1] if _open_journals else _journal_of_pass.get()


@contextmanager
def resumable(name: str, operands: Sequence[torch.Tensor]) -> Iterator[None]:
    """Outside a journal, keep a pass's jobs and its random draws in the cache until it ends."""
    if open_journal() is not None:
        yield
        return
    digest = hashlib.sha256(name.encode())
    for operand in operands:
        digest.update(operand.detach().cpu().double().numpy().tobytes())
    path, state = _cache() / f"{digest.hexdigest()[:24]}.draws", torch.get_rng_state()
    if not path.exists():
        write_bytes(path, state.numpy().tobytes())
    earlier = torch.frombuffer(bytearray(path.read_bytes()), dtype=torch.uint8)
    token = _journal_of_pass.set(jobs := Journal(_cache()))
    try:
        with torch.random.fork_rng(devices=[], enabled=not earlier.equal(state)):
            torch.set_rng_state(earlier)
            yield
    finally:
        _journal_of_pass.reset(token)
    jobs.release()
    path.unlink(missing_ok=True)


def paid_round(plan: "RoundPlan", seed: int, spender: Spender) -> Iterator[Outcomes]:
    """A round's shots on a processor that may cost money. The seed tells equal rounds apart."""
    if (jobs := open_journal()) is not None:
        yield from jobs.collect(plan, seed, spender)
        return
    yield from (jobs := Journal(_cache())).collect(plan, None, spender)
    jobs.release()


def _cache() -> Path:
    return Path(os.environ.get("QCNN_PL_DATA") or platformdirs.user_cache_dir("qcnn_pl")) / "jobs"
