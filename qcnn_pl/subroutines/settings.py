"""The options of a quantum layer, and the way from those that are given to those in force."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from annotated_types import Interval

from qcnn_pl import estimators
from qcnn_pl.backends.call import Backend
from qcnn_pl.core import precision
from qcnn_pl.core.errors import InputError, suggest
from qcnn_pl.core.options import AUTO, checked_values, declared, option
from qcnn_pl.estimators import Estimator
from qcnn_pl.estimators.base import Allocation, Precision
from qcnn_pl.readouts.base import Readout
from qcnn_pl.readouts.tomography import SignRule

# The words finish the sentence "x must be". The ranges keep counts of shots exact in a float64.
Tolerance = Annotated[float | None, Interval(ge=1e-6, le=1), "a number from 1e-6 to 1"]
Ratio = Annotated[float | None, Interval(gt=0, le=1e9), "a number above 0, up to 1e9"]
Shots = Annotated[int | None, Interval(ge=1, le=10**15), "a whole number from 1 to 1e15"]
Chance = Annotated[float, Interval(ge=1e-30, lt=1), "a number from 1e-30 to below 1"]
Cap = Annotated[float | None, Interval(gt=0, lt=math.inf), "a finite number above 0"]
Window = Annotated[int, Interval(ge=1), "a whole number from 1"]
Tile = Annotated[int | None, Interval(ge=2), "a whole number from 2"]
_Count = Annotated[int, Interval(ge=1, le=10**15)]
GradientShots = Annotated[
    _Count | tuple[_Count, _Count] | Literal["auto"] | None,
    "a whole number from 1 to 1e15, or one for the kernels and one for the input",
]
Switch = Annotated[bool, "True or False"]
Function = Annotated[Callable[[Any], Any] | None, "a function"]
Options = Mapping[str, Any]
#: How many kernels a layer has, and how many entries each of them has.
Shape = tuple[int, int]

_READOUTS = ("tomography", "interference")
ALTERNATIVES = {"epsilon": "shots", "shots": "epsilon", "sigma": "eta", "eta": "sigma"}


@dataclass(frozen=True)
class Settings:
    """The values in force on a layer, whatever its backend. :func:`choose` makes them.

    ``None`` turns an effect off.

    Attributes:
        given: The options that the user gave, from which these values follow.
        shape: That of the layer, from which the others were chosen.
    """

    estimator: str | Estimator = option(
        "hadamard",
        "estimation",
        'How inner products are estimated: ``"hadamard"``, ``"matrix"``, ``"image"``, '
        '``"amplitude"``, ``"mle"``, ``"iterative"``, ``"l2_sampling"``, or an :class:`Estimator` '
        "of your own.",
    )
    epsilon: Tolerance = option(
        AUTO,
        "estimation",
        "A pixel is off by at most 2ε‖patch‖‖kernel‖. By default ε = 0.3/√d for patches of d "
        "entries, and at most 0.1.",
    )
    failure_probability: Chance = option(
        0.05, "estimation", "How often, pixel by pixel, that bound may fail."
    )
    shots: Shots = option(None, "estimation", "Shots for each pixel, in place of ``epsilon``.")
    allocation: Allocation = option(
        "uniform", "estimation", '``"norm"`` shares the same total of shots by the vectors\' norms.'
    )
    centre: Switch = option(
        False,
        "estimation",
        "Estimate each patch less an offset, and add the offset's share back classically.",
    )
    tile: Tile = option(
        None,
        "estimation",
        "Cut vectors into tiles of this many entries, and so bound the size of their circuits.",
    )
    signed: Switch = option(
        False,
        "activation",
        "Return the estimate plus the bias, with no activation, cap or sampling.",
    )
    cap: Cap = option(10.0, "activation", "C of the activation capReLU(y) = min(max(y, 0), C).")
    activation: Function = option(
        None, "activation", "Another function into [0, C], with its own derivative."
    )
    sigma: Ratio = option(
        AUTO, "sampling", "Each input's n output pixels are measured ⌈σ·n⌉ times. By default σ = 8."
    )
    eta: Tolerance = option(None, "sampling", "⌈1/η²⌉ measurements, in place of ``sigma``.")
    coherent: Switch = option(
        False,
        "sampling",
        "Algorithm 1 as written: each draw is a pixel and a fresh amplitude estimate of it, from "
        'the law of the paper\'s superposition. It implies ``estimator="amplitude"``.',
    )
    pool: Literal["max", "avg", None] = option(
        None, "activation", '``"max"``, ``"avg"`` or ``None``.'
    )
    pool_size: Window = option(2, "activation", "The side, and the stride, of a pooling window.")
    delta: Tolerance = option(
        AUTO,
        "readout",
        "A gradient of d entries is read from 36 ln d/δ² copies. By default each gradient gets "
        "at least 16 copies for each entry.",
    )
    readout: str | Readout = option(
        "tomography",
        "readout",
        '``"tomography"`` is the paper\'s. ``"interference"`` takes one stage and has no bias. '
        "Or a :class:`Readout` of your own.",
    )
    product: Literal["classical", "circuit", "estimator"] = option(
        "classical",
        "gradient",
        '``"classical"`` computes a gradient and samples its readout. ``"circuit"`` has a circuit '
        'form the product and its norm too. ``"estimator"`` estimates each entry as an inner '
        "product, with no readout.",
    )
    gradient_shots: GradientShots = option(
        None,
        "gradient",
        'With ``product="estimator"``, the shots for each entry of a gradient: one number, or '
        "(kernel, input). By default, the ``epsilon`` or ``shots`` that is given. If neither is, "
        'it is ``"auto"``: each gradient gets the ε that suits the length of its vectors.',
    )
    sign_rule: SignRule = option(
        "symmetric", "readout", 'How tomography decides a sign: ``"symmetric"`` or ``"paper"``.'
    )
    mask_cap: Switch = option(True, "gradient", "Whether pixels at the cap stop the gradient.")
    backward_sigma: Ratio = option(
        None,
        "readout",
        "Read each input's gradient, of n entries, from ⌈σ·n⌉ copies, whatever ``delta``.",
    )
    given: Options = field(kw_only=True, compare=False, repr=False)
    shape: Shape = field(default=(1, 1), kw_only=True, compare=False, repr=False)

    def updated(
        self, options: Options, shape: Shape | None = None, runs_circuits: bool = True
    ) -> "Settings":
        """The settings once these options are given too. Each displaces its alternative."""
        displaced = alternatives_to(options)
        kept = {name: value for name, value in self.given.items() if name not in displaced}
        return choose({**kept, **options}, shape or self.shape, runs_circuits)

    def applicable(self, options: Options) -> dict[str, Any]:
        """Of some options that many layers share, those that would have an effect on this one."""
        idle = idle_options({**self.given, **options})
        return {name: value for name, value in options.items() if not _is_idle(name, value, idle)}

    def check_effect(self, options: Options, backend: Backend) -> None:
        """Refuse the options just given that the others leave nothing to do."""
        idle = idle_options(self.given)
        if names := [name for name, value in options.items() if _is_idle(name, value, idle)]:
            raise InputError(" ".join(f"{name} has no effect: {idle[name]}" for name in names))
        if backend.runs_circuits:
            return
        if self.coherent:
            raise InputError(f"{backend.name} runs no circuit for coherent. Use 'emulator'.")
        # The same model is meant to run on both backends, so this is no error.
        for name in ("estimator", "readout", *["product"] * (self.product == "circuit")):
            if name in options and getattr(self, name) != OPTIONS[name].default:
                reason = f"{backend.name} runs no circuit. Use 'emulator'"
                warnings.warn(f"{name} has no effect, because {reason}.", stacklevel=3)

    @property
    def options(self) -> dict[str, Any]:
        """Every option, with its value in force."""
        return {name: getattr(self, name) for name in OPTION_NAMES}

    @property
    def notable(self) -> dict[str, Any]:
        """The values that were chosen or are not the defaults, without those that are idle."""
        active = {name: value for name, value in self.options.items() if value is not None}
        hidden = {*idle_options(self.given), *alternatives_to(active)}
        return {
            name: value
            for name, value in self.options.items()
            if name not in hidden and value != OPTIONS[name].default
        }

    @property
    def estimates(self) -> bool:
        """Whether inner products are estimated, rather than exact."""
        return self.epsilon is not None or self.shots is not None

    @property
    def estimates_gradients(self) -> bool:
        """Whether the estimator forms the gradients, in place of a readout."""
        return self.product == "estimator" and (self.estimates or self.gradient_shots is not None)

    @property
    def has_effects(self) -> bool:
        """Whether any step is quantum."""
        reads_gradients = self.delta is not None or self.backward_sigma is not None
        estimates = self.estimates or self.estimates_gradients
        return estimates or reads_gradients or self.draws(1) is not None

    @property
    def precision(self) -> Precision:
        """The options that an estimator reads."""
        return Precision(self.epsilon, self.failure_probability, self.shots, self.allocation)

    def draws(self, pixels: int) -> int | None:
        """Measurements of a feature map of this size, or ``None`` if it is not sampled."""
        if self.signed:
            return None
        if self.eta is not None:
            return precision.eta_draws(self.eta)
        return None if self.sigma is None else precision.sigma_draws(self.sigma, pixels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A model stored before values were chosen keeps them all, as if they had been given.
        vars(self).update({"given": dict(state)} | state)


OPTIONS = declared(Settings)
OPTION_NAMES = tuple(OPTIONS)
#: The options that make a layer equal a classical convolution and its activation.
EFFECTS_OFF: dict[str, Any] = dict.fromkeys(
    ("epsilon", "sigma", "delta", "backward_sigma", "gradient_shots")
)


def options_of(*groups: str) -> tuple[str, ...]:
    """The names in these groups: estimation, activation, sampling, gradient and readout."""
    return tuple(name for name, each in OPTIONS.items() if each.group in groups)


def choose(options: Options, shape: Shape = (1, 1), runs_circuits: bool = True) -> Settings:
    """The values in force on a layer of this shape. What is not given is chosen.

    An option that the others leave idle is kept among the given ones, and returns with its use.

    Raises:
        InputError: An option is unknown or out of range, or two of them cannot work together.
    """
    check_names(options, OPTION_NAMES)
    given = checked_values(Settings, _stated(options))
    idle = idle_options(given)
    values = {name: value for name, value in given.items() if name not in idle}
    kernels, dimension = shape

    # A model of the error takes ε as typical, so it errs about three times as much as circuits do.
    epsilon = precision.default_epsilon(dimension if runs_circuits else 9 * dimension)
    values.setdefault("epsilon", None if "shots" in values else epsilon)
    if values.get("coherent"):
        # Draws of exact values have the same law, whether or not they are made in superposition.
        values |= {"estimator": "amplitude", "coherent": values["epsilon"] is not None}
    is_sampled = "sigma" not in idle and "eta" not in given
    values.setdefault("sigma", precision.DEFAULT_SIGMA if is_sampled else None)
    if "delta" in idle:
        values["delta"] = None
        has_precision = given.get("epsilon") or values.get("shots")
        is_exact = values["epsilon"] is None and given.get("delta", AUTO) is None
        values.setdefault("gradient_shots", None if has_precision or is_exact else AUTO)
    elif "delta" not in given and not runs_circuits:
        # The model takes δ as the noise of every entry, so δ has to fall as ε does.
        values["delta"] = precision.default_epsilon(kernels * dimension)
    elif "delta" not in given:
        values["delta"] = precision.default_delta(kernels * dimension)
        values.setdefault("backward_sigma", precision.DEFAULT_COPIES)

    settings = Settings(**values, given=given, shape=shape)
    if conflicts := _conflicts(settings):
        raise InputError(" ".join(conflicts))
    return settings


def idle_options(given: Options) -> dict[str, str]:
    """The options that the given ones leave nothing to do, each with the reason."""
    idle: dict[str, str] = {}
    if given.get("signed"):
        reason = "a signed layer has no cap and is not sampled. Leave it out."
        idle |= dict.fromkeys(("cap", "mask_cap", *options_of("sampling")), reason)
    elif given.get("coherent"):
        reason = "coherent=True takes amplitude estimates of whole patches, to epsilon."
        names = "estimator", "shots", "allocation", "centre", "tile"
        idle |= dict.fromkeys(names, f"{reason} Leave it out.")
    if given.get("pool") is None:
        idle["pool_size"] = "give pool='max' or 'avg' too."
    if given.get("readout", "tomography") != "tomography":
        idle["sign_rule"] = "it is for readout='tomography'. Leave it out."
    if given.get("product") == "estimator":
        reason = "product='estimator' has no readout. Leave it out, and give gradient_shots."
        idle |= dict.fromkeys(options_of("readout"), reason)
    else:
        idle["gradient_shots"] = "it is for product='estimator'. Give that too."
    return idle


def alternatives_to(options: Options) -> list[str]:
    """The options that these take the place of. Turning ``epsilon`` off turns ``shots`` off."""
    return [
        ALTERNATIVES[name]
        for name, value in options.items()
        if name in ("epsilon", "sigma") or (name in ALTERNATIVES and value is not None)
    ]


def check_names(options: Options, valid: tuple[str, ...]) -> None:
    """Refuse options that are not among the valid ones."""
    if unknown := [name for name in options if name not in valid]:
        raise InputError(
            " ".join(f"Unknown option {name!r}. {suggest(name, valid)}" for name in unknown)
        )


def _stated(options: Options) -> dict[str, Any]:
    """The options without those that only ask for their default, such as ``shots=None``."""
    stated = {}
    for name, value in options.items():
        default = OPTIONS[name].default
        is_default = default == AUTO and isinstance(value, str) and value == AUTO
        is_replaced = name in ALTERNATIVES and options.get(ALTERNATIVES[name]) is not None
        if not (is_default or (value is None and (default is None or is_replaced))):
            stated[name] = value
    return stated


def _is_idle(name: str, value: object, idle: Mapping[str, str]) -> bool:
    """An option that only names what is in force anyway does no harm."""
    if name not in idle or value is None:
        return False
    return value != ("amplitude" if name == "estimator" else OPTIONS[name].default)


def _conflicts(settings: Settings) -> list[str]:
    problems = [
        f"Give {first} or {second}, not both."
        for first, second in (("epsilon", "shots"), ("sigma", "eta"))
        if first in settings.given and second in settings.given
    ]
    estimator, readout = estimators.find(settings.estimator), settings.readout
    if settings.shots is not None and not estimator.takes_shots:
        problems.append(
            f"shots is for estimator='hadamard' or 'matrix'; give {estimator.name!r} epsilon."
        )
    if settings.allocation == "norm" and not estimator.takes_shots:
        problems.append(
            "allocation='norm' shares out shots, so it needs estimator='hadamard' or 'matrix'."
        )
    if settings.coherent and (settings.cap is None or settings.activation is not None):
        problems.append("coherent=True computes capReLU. Give it a cap, and no activation.")
    if settings.coherent and settings.draws(1) is None:
        problems.append("coherent=True gives only the pixels that it draws. Give sigma or eta.")
    if estimator.takes_images:
        problems += [
            f"estimator={estimator.name!r} loads whole images, so it cannot use {name}. "
            f"Leave {name} out."
            for name in ("tile", "centre")
            if getattr(settings, name)
        ]
    if isinstance(readout, str) and readout not in _READOUTS:
        problems.append(f"readout cannot be {readout!r}. {suggest(readout, _READOUTS)}")
    if isinstance(settings.activation, type):
        problems.append(f"activation is a class. Give {settings.activation.__name__}() instead.")
    if settings.signed and settings.activation is not None:
        problems.append("A signed layer has no activation. Put it after the layer instead.")
    if settings.product == "circuit" and readout != "tomography":
        problems.append("product='circuit' reads by tomography. Leave readout out.")
    return problems
