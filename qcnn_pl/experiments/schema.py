"""The tables of an experiment file. ``docs/experiments.md`` describes each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from qcnn_pl.settings import OPTION_NAMES, Settings
from qcnn_pl.validation import Table, whole_number

Count = Annotated[int, BeforeValidator(whole_number), Field(ge=1, le=10**18)]
Size = Annotated[int, BeforeValidator(whole_number), Field(ge=1, le=10**5)]
Padding = Annotated[int, Field(ge=0, le=1000)]
Sizes = Size | list[Size]
#: TOML has no null, so this word turns an effect off.
OFF = "off"
Limit = Annotated[Count | None, BeforeValidator(lambda value: None if value == OFF else value)]


class Data(Table):
    source: str = "digits"
    mean: float = 0.0
    std: Annotated[float, Field(gt=0)] = 1.0
    test_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.2
    train_limit: Limit = None
    test_limit: Limit = None
    shape: Annotated[list[Count], Field(min_length=3, max_length=3)] | None = None
    label_column: str | None = None


class QuantumOptions(Table):
    """Options of a quantum layer. ``None`` means not given. :class:`Settings` checks the values."""

    estimator: Any = None
    epsilon: Any = None
    failure_probability: Any = None
    shots: Annotated[Any, BeforeValidator(whole_number)] = None
    allocation: Any = None
    cap: Any = None
    sigma: Any = None
    eta: Any = None
    pool: Any = None
    pool_size: Any = None
    delta: Any = None
    product: Any = None
    sign_rule: Any = None
    mask_cap: Any = None
    backward_sigma: Any = None

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for a layer."""
        given = self.model_dump(include=set(OPTION_NAMES), exclude_none=True)
        return {name: None if value == OFF else value for name, value in given.items()}

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        try:
            Settings().updated(self.options)
        except ValueError as error:
            raise ValueError(str(error).replace("or None", f'or "{OFF}"')) from None
        return self


class QuantumLayer(QuantumOptions):
    type: Literal["quantum"]
    channels: Size
    kernel_size: Sizes
    stride: Sizes = 1
    padding: Padding | list[Padding] | str = 0
    dilation: Sizes = 1
    groups: Size = 1
    bias: bool = True
    padding_mode: Literal["zeros", "reflect", "replicate", "circular"] = "zeros"
    backend: str | None = None


class PoolLayer(Table):
    type: Literal["pool"]
    mode: Literal["max", "avg"] = "max"
    size: Size = 2


class DenseLayer(Table):
    type: Literal["dense"]
    features: Size


Layer = Annotated[QuantumLayer | PoolLayer | DenseLayer, Field(discriminator="type")]


class Training(Table):
    mode: Literal["quantum", "converted", "classical"] = "quantum"
    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: Annotated[float, Field(gt=0, le=1e6)] = 0.01
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0
    weight_decay: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    schedule: Literal["constant", "inverse", "cosine"] = "constant"
    init: Literal["torch", "he"] = "torch"
    batch_size: Count = 32
    epochs: Count = 4
    baseline: bool = True
    max_shots: Limit = None
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 10.0
    device: str = "cpu"

    @model_validator(mode="after")
    def _check_momentum(self) -> Self:
        if self.momentum and self.optimizer != "sgd":
            raise ValueError('momentum is for optimizer = "sgd". Remove one of them.')
        return self
