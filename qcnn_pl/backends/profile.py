"""The TOML profile of a backend."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from qcnn_pl.validation import Table, whole_number

PROFILE_FORMAT = 1


def _limit(value: object) -> object:
    """TOML has no null, so a word lifts a limit."""
    return None if value == "none" else whole_number(value)


Limit = Annotated[Annotated[int, Field(ge=1)] | None, BeforeValidator(_limit)]
Probability = Annotated[float, Field(ge=0, le=1)]


class Noise(Table):
    """Channels after every gate, on each of its wires, and bit flips at readout."""

    depolarizing: Probability = 0.0
    amplitude_damping: Probability = 0.0
    phase_damping: Probability = 0.0
    readout: Probability = 0.0

    @property
    def reaches_gates(self) -> bool:
        return bool(self.depolarizing or self.amplitude_damping or self.phase_damping)

    @property
    def is_on(self) -> bool:
        return self.reaches_gates or self.readout > 0


class Profile(Table):
    """How to make a device, and what it can take. ``docs/devices.md`` describes each key."""

    format: int = PROFILE_FORMAT
    device: str
    description: str = ""
    package: str | None = None
    loading: Literal["native", "state", "gates"] = "state"
    seeding: Literal["auto", "argument", "numpy", "cirq", "none"] = "auto"
    seed_argument: str = "seed"
    density_matrix: bool = False
    max_wires: Limit = 24
    max_circuits_per_job: Limit = None
    max_shots_per_job: Limit = 100_000
    max_shots_per_call: Limit = 10**8
    options: dict[str, object] = Field(default_factory=dict)
    noise: Noise = Noise()

    @field_validator("options")
    @classmethod
    def _plain_options(cls, options: dict[str, object]) -> dict[str, object]:
        for name, value in options.items():
            if name in ("wires", "shots", "seed", "seed_simulator"):
                raise ValueError(f"{name} is set for each job. Remove it from the profile.")
            if not isinstance(value, str | int | float):
                raise ValueError(f"{name} must be a string, a number or a boolean.")
        return options
