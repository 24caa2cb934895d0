"""The options of a quantum layer, validated once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, get_args

from qcnn_pl import precision
from qcnn_pl.errors import InputError, suggest

Estimator = Literal["hadamard", "amplitude", "mle", "l2_sampling"]
Allocation = Literal["uniform", "norm"]
Pool = Literal["max", "avg"]
Product = Literal["classical", "circuit"]
SignRule = Literal["paper", "symmetric"]

# These limits keep every count of shots exact in a float64.
FINEST_PRECISION = 1e-6
MOST_SHOTS = 10**15
_MOST_DRAWS_PER_PIXEL = 1e9


class EstimatorOptions(TypedDict, total=False):
    """The keywords that say how inner products are estimated."""

    estimator: Estimator
    epsilon: float | None
    failure_probability: float
    shots: int | None
    allocation: Allocation


class LayerOptions(EstimatorOptions, total=False):
    """The keywords of a quantum layer."""

    backend: Any
    cap: float | None
    activation: Callable[[Any], Any] | None
    sigma: float | None
    eta: float | None
    pool: Pool | None
    pool_size: int
    delta: float | None
    product: Product
    sign_rule: SignRule
    mask_cap: bool
    backward_sigma: float | None


_CHOICES = {
    "estimator": get_args(Estimator),
    "allocation": get_args(Allocation),
    "pool": (None, *get_args(Pool)),
    "product": get_args(Product),
    "sign_rule": get_args(SignRule),
    "mask_cap": (True, False),
}
_PRECISION = (Real, lambda x: FINEST_PRECISION <= x <= 1, "a number from 1e-6 to 1")
_RATIO = (Real, lambda x: 0 < x <= _MOST_DRAWS_PER_PIXEL, "a number above 0, up to 1e9")
_NUMBERS: dict[str, tuple[Any, Callable[[Any], bool], str]] = {
    "epsilon": _PRECISION,
    "eta": _PRECISION,
    "delta": _PRECISION,
    "sigma": _RATIO,
    "backward_sigma": _RATIO,
    "failure_probability": (Real, lambda x: 1e-30 <= x < 1, "a number from 1e-30 to below 1"),
    "cap": (Real, lambda x: 0 < x < math.inf, "a finite number above 0"),
    "shots": (Integral, lambda x: 1 <= x <= MOST_SHOTS, "a whole number from 1 to 1e15"),
    "pool_size": (Integral, lambda x: x >= 1, "a whole number from 1"),
}
_ALWAYS_ON = ("failure_probability", "pool_size")
ALTERNATIVES = {"epsilon": "shots", "shots": "epsilon", "sigma": "eta", "eta": "sigma"}


@dataclass(frozen=True)
class Settings:
    """What a layer computes, whatever its backend. ``None`` turns an effect off."""

    estimator: Estimator = "hadamard"
    epsilon: float | None = 0.1
    failure_probability: float = 0.05
    shots: int | None = None
    allocation: Allocation = "uniform"
    cap: float | None = 10.0
    activation: Callable[[Any], Any] | None = None
    sigma: float | None = 0.5
    eta: float | None = None
    pool: Pool | None = None
    pool_size: int = 2
    delta: float | None = 0.1
    product: Product = "classical"
    sign_rule: SignRule = "paper"
    mask_cap: bool = True
    backward_sigma: float | None = None

    def __post_init__(self) -> None:
        problems = self._bad_values() or self._conflicts()
        if problems:
            raise InputError(" ".join(problems))
        # PennyLane and TOML both want Python's numbers, not NumPy's.
        for name, (kind, _, _) in _NUMBERS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, int(value) if kind is Integral else float(value))

    def updated(self, options: Mapping[str, Any]) -> "Settings":
        """A copy with these options. Each of two alternatives displaces the other."""
        check_names(options, OPTION_NAMES)
        displaced: dict[str, Any] = {
            ALTERNATIVES[name]: None
            for name, value in options.items()
            if name in ("epsilon", "sigma") or (name in ALTERNATIVES and value is not None)
        }
        return replace(self, **{**displaced, **options})

    @property
    def estimates(self) -> bool:
        """Whether inner products are estimated, rather than exact."""
        return self.epsilon is not None or self.shots is not None

    @property
    def has_effects(self) -> bool:
        """Whether any step is quantum."""
        sampled = (self.sigma, self.eta, self.delta, self.backward_sigma)
        return self.estimates or any(value is not None for value in sampled)

    @property
    def accuracy(self) -> tuple[float, float]:
        """(ε, Δ), for an estimator that ``epsilon`` sets."""
        assert self.epsilon is not None
        return self.epsilon, self.failure_probability

    @property
    def hadamard_shots(self) -> int:
        """Shots for each Hadamard test."""
        return self.shots or precision.hadamard_shots(*self.accuracy)

    def draws(self, pixels: int) -> int | None:
        """Measurements of a feature map of this size, or ``None`` if it is not sampled."""
        if self.eta is not None:
            return precision.eta_draws(self.eta)
        return None if self.sigma is None else precision.sigma_draws(self.sigma, pixels)

    def _bad_values(self) -> list[str]:
        problems = [
            f"{name} cannot be {value!r}. {suggest(value, choices)}"
            for name, choices in _CHOICES.items()
            if (value := getattr(self, name)) not in choices
        ]
        for name, (kind, in_range, expected) in _NUMBERS.items():
            value = getattr(self, name)
            if value is None and name not in _ALWAYS_ON:
                continue
            if isinstance(value, bool) or not isinstance(value, kind) or not in_range(value):
                off = "" if name in _ALWAYS_ON else ", or None to turn it off"
                problems.append(f"{name} must be {expected}{off}; got {value!r}.")
        if isinstance(self.activation, type):
            problems.append(f"activation is a class. Give {self.activation.__name__}() instead.")
        elif self.activation is not None and not callable(self.activation):
            problems.append(f"activation must be a function or None; got {self.activation!r}.")
        return problems

    def _conflicts(self) -> list[str]:
        problems = [
            f"Give {first} or {second}, not both."
            for first, second in (("epsilon", "shots"), ("sigma", "eta"))
            if getattr(self, first) is not None and getattr(self, second) is not None
        ]
        if self.estimator != "hadamard" and self.shots is not None:
            problems.append(f"shots is for estimator='hadamard'; give {self.estimator!r} epsilon.")
        if self.estimator != "hadamard" and self.allocation == "norm":
            problems.append("allocation='norm' shares out shots, so it needs estimator='hadamard'.")
        return problems


OPTION_NAMES = tuple(field.name for field in fields(Settings))
#: The options that make a layer equal a classical convolution and its activation.
EFFECTS_OFF: LayerOptions = {"epsilon": None, "sigma": None, "delta": None, "backward_sigma": None}


def check_names(options: Mapping[str, Any], valid: tuple[str, ...]) -> None:
    """Refuse options that are not among the valid ones."""
    if unknown := [name for name in options if name not in valid]:
        raise InputError(
            " ".join(f"Unknown option {name!r}. {suggest(name, valid)}" for name in unknown)
        )
