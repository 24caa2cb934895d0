"""The TOML profile of a backend, with its noise and its tariff."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from qcnn_pl.compat.models import GainsLaterKeys
from qcnn_pl.core.cost import Quote
from qcnn_pl.formats.textfiles import Count, Table, whole_number

#: Nobody has published the time for a set of angles, so a quote's range allows this many times it.
_DOUBT_OF_A_SET = 10
PROFILE_FORMAT = 1
_PROCESSOR_KEYS = ("pack", "idle_qubits", "min_fidelity", "coherent_error", "drift", "crosstalk")
_SECRET_KEY = re.compile(r"token|api.?key|access.?key|secret|password|credential", re.IGNORECASE)


def _limit(value: object) -> object:
    """TOML has no null, so a word lifts a limit."""
    return None if value == "none" else whole_number(value)


def _entries(key: str, value: object) -> Iterator[tuple[str, object]]:
    """A value and all that is nested in it, each with its nearest key."""
    yield key, value
    if isinstance(value, Mapping):
        for name, entry in value.items():
            yield from _entries(name, entry)
    elif isinstance(value, list):
        for entry in value:
            yield from _entries(key, entry)


Limit = Annotated[Annotated[int, Field(ge=1)] | None, BeforeValidator(_limit)]
Amount = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]


class Noise(Table, GainsLaterKeys):
    """Channels after every gate, on each of its wires, and bit flips at readout."""

    depolarizing: Probability = 0.0
    amplitude_damping: Probability = 0.0
    phase_damping: Probability = 0.0
    readout: Probability = 0.0
    #: The share of shots that the emulator replaces with coin flips.
    scrambling: Probability = 0.0

    @property
    def reaches_gates(self) -> bool:
        return bool(self.depolarizing or self.amplitude_damping or self.phase_damping)

    @property
    def is_on(self) -> bool:
        return self.reaches_gates or self.readout > 0 or self.scrambling > 0


class Response(Table):
    """On vectors of this length, a device reads gain·cos + offset, give or take ``scatter``."""

    length: Count
    gain: float
    offset: float = 0.0
    scatter: Amount = 0.0


class Tariff(Table, GainsLaterKeys):
    """Prices in US dollars on a date, and the time that is added for each job and set of angles."""

    date: str = ""
    dollars_per_minute: Amount = 0.0
    dollars_per_job: Amount = 0.0
    dollars_per_shot: Amount = 0.0
    seconds_per_job: Amount = 2.0
    seconds_per_set: Amount = 0.00025
    note: str = ""

    @model_validator(mode="after")
    def _is_dated(self) -> Self:
        has_prices = self.dollars_per_minute or self.dollars_per_job or self.dollars_per_shot
        if has_prices and not self.date:
            raise ValueError('prices change, so say when these held, as in date = "2026-09".')
        if self.date and not any(key.startswith("dollars") for key in self.model_fields_set):
            raise ValueError("it has a date but no price. Add one, such as dollars_per_shot.")
        return self

    def dollars(self, quote: Quote) -> float:
        for_time = self.dollars_per_minute * quote.seconds / 60
        return for_time + self.dollars_per_job * quote.jobs + self.dollars_per_shot * quote.shots

    def fees(self, quote: Quote) -> float:
        """The seconds that are billed on top of the shots."""
        return self.seconds_per_job * quote.jobs + self.seconds_per_set * quote.circuits

    def time(self, quote: Quote) -> str:
        """The range of a quote's seconds, with what it assumes."""
        for_sets = self.seconds_per_set * quote.circuits
        most = quote.seconds + (_DOUBT_OF_A_SET - 1) * for_sets + quote.jobs
        return (
            f"Processor time: about {quote.seconds:,.0f} billed seconds, in a range of "
            f"{quote.seconds - for_sets:,.0f} to {most:,.0f}. That counts the shots, "
            f"{self.seconds_per_job:g} s for each job, and {1000 * self.seconds_per_set:g} ms for "
            "each circuit's set of angles. At the low end the sets are free. At the high end they "
            f"take {_DOUBT_OF_A_SET} times as long, and each job is rounded up by a second."
        )


class Profile(Table, GainsLaterKeys):
    """How to make a device, and what it can take. ``docs/devices.md`` describes each key."""

    format: int = PROFILE_FORMAT
    device: str
    description: str = ""
    package: str | None = None
    loading: Literal["native", "state", "gates", "unary"] = "state"
    seeding: Literal["auto", "argument", "numpy", "cirq", "none"] = "auto"
    seed_argument: str = "seed"
    density_matrix: bool = False
    paid: bool | None = None
    max_wires: Limit = 24
    max_circuits_per_job: Limit = None
    min_shots: Count = 1
    max_shots_per_job: Limit = 100_000
    max_shots_per_call: Limit = 10**8
    pack: bool = False
    idle_qubits: Annotated[int, Field(ge=0), BeforeValidator(whole_number)] = 1
    min_fidelity: Probability = 0.1
    coherent_error: Amount = 0.0
    drift: Amount = 0.0
    crosstalk: Amount = 0.0
    workers: Annotated[Count, Field(le=1024)] = 1
    mitigation: Literal["none", "calibrate"] = "none"
    calibration_pairs: Annotated[Count, Field(ge=8, le=10_000)] = 128
    calibration_shots: Count = 1000
    twirls: Annotated[Count, Field(le=64)] = 8
    options: dict[str, object] = Field(default_factory=dict)
    noise: Noise = Noise()
    tariff: Tariff = Tariff()
    response: list[Response] = Field(default_factory=list)

    @property
    def is_noisy(self) -> bool:
        return self.noise.is_on or bool(self.response)

    @property
    def processor_keys(self) -> list[str]:
        """The keys that are set, of those that only a processor can honour."""
        return [key for key in self.model_dump(exclude_defaults=True) if key in _PROCESSOR_KEYS]

    @property
    def install_command(self) -> str:
        return "pip install " + " ".join(f'"{name}"' for name in str(self.package).split())

    @model_validator(mode="before")
    @classmethod
    def _refuse_secrets(cls, table: Any) -> Any:
        for key in [*table, *(name for name, _ in _entries("options", table.get("options")))]:
            if _SECRET_KEY.search(str(key)):
                raise ValueError(
                    f"remove {key}: a profile is copied into run folders, so it must hold no "
                    "secret. Save your account as the provider says, in a file of its own or in "
                    "an environment variable."
                )
        return table

    @field_validator("options")
    @classmethod
    def _plain_options(cls, options: dict[str, object]) -> dict[str, object]:
        for name in options:
            if name in ("wires", "shots", "seed", "seed_simulator"):
                raise ValueError(f"{name} is set for each job. Remove it from the profile.")
            if name == "noise_seed":
                raise ValueError(
                    "a fixed noise_seed would repeat the noise in every job. Remove it, and write "
                    'seeding = "argument" and seed_argument = "noise_seed".'
                )
        for name, value in _entries("options", options):
            if not isinstance(value, str | int | float | list | Mapping):
                raise ValueError(f"{name} must be a string, number, boolean, array or table.")
        return options

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_shots > (self.max_shots_per_job or self.min_shots):
            raise ValueError("min_shots is over max_shots_per_job, so no job would be legal.")
        if self.idle_qubits != 1 and not self.pack:
            raise ValueError("idle_qubits lie between packed circuits, so it needs pack = true.")
        if len({response.length for response in self.response}) < len(self.response):
            raise ValueError("two [[response]] tables have the same length. Keep one.")
        return self
