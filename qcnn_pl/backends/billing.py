"""A quote in sentences, and the question before a paid device is used."""

import sys
from collections.abc import Iterable
from contextlib import suppress

from qcnn_pl.backends.call import Backend
from qcnn_pl.backends.profile import Tariff  # noqa: F401  Saved models look for it here.
from qcnn_pl.core.cost import Quote
from qcnn_pl.core.errors import QcnnError


class Bill:
    """What some work would send to the paid backends, and to the fakes that are priced as such."""

    def __init__(self, backends: Iterable[Backend], quote: Quote) -> None:
        billed = {each.name: each for each in backends if each.paid or each.bills_seconds}
        self.backends, self.quote = list(billed.values()), quote
        self.is_paid = any(each.paid for each in self.backends)
        self._names = ", ".join(billed)
        self._tariffs = [each.tariff for each in self.backends if each.tariff and each.tariff.date]

    def confirm(self, asks: bool) -> None:
        """Print the bill. If it ``asks``, go on only if the user says yes."""
        print(self, file=sys.stderr)
        if not asks:
            return
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        with suppress(EOFError, OSError):
            if input().strip().lower() in ("y", "yes"):
                return
        raise QcnnError(
            f"Nothing was sent to {self._names}. To go on without being asked, add --yes, or "
            "confirm=False in Python."
        )

    def to_dict(self) -> dict[str, object]:
        """Seconds and dollars are ``None`` where there is no such bill, or no tariff."""
        has_seconds = any(each.bills_seconds for each in self.backends)
        has_dollars = 0 < len(self._tariffs) == len(self.backends)
        return {
            "jobs": self.quote.jobs,
            "processor_seconds": self.quote.seconds if has_seconds else None,
            "dollars": self.quote.dollars if has_dollars else None,
            "accounts": [payer for each in self.backends if (payer := each.account)],
        }

    def __str__(self) -> str:
        if not self.backends:
            return "This backend is not paid, and bills no jobs or processor time."
        names, quote, tariffs = self._names, self.quote, self._tariffs
        if self.is_paid:
            lines = [f"Paid time on {names}: about {quote}"]
        else:
            lines = [f"{names} runs offline for nothing. A real processor would get about {quote}"]
        timed = [each.tariff for each in self.backends if each.tariff and each.bills_seconds]
        lines += [tariff.time(quote) for tariff in timed[:1]]
        if len(tariffs) == len(self.backends):
            dates = " and ".join(dict.fromkeys(tariff.date for tariff in tariffs))
            lines.append(f"Price: about ${quote.dollars:,.2f}, at the tariff of {dates}.")
        else:
            lines.append("The price is not known. A [tariff] table in the profile can state it.")
        lines += dict.fromkeys(tariff.note for tariff in tariffs if tariff.note)
        payers = {each.name: each.account for each in self.backends}
        lines += [f"{name} is charged to {payer}." for name, payer in payers.items() if payer]
        return "\n".join(lines)
