"""The tables of an experiment file. ``docs/experiments.md`` describes each key."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, create_model, model_validator

from qcnn_pl.experiments.files.own_objects import is_note
from qcnn_pl.formats.textfiles import OFF, OFF_IS_NONE, Count, Limit, Padding, Size, Sizes, Table
from qcnn_pl.subroutines.settings import ALTERNATIVES, OPTION_NAMES, OPTIONS, Settings, choose

Control = Literal["frozen", "dead", "gaussian", "random", "linear"]
CONTROLS = get_args(Control)
Seconds = Annotated[Annotated[float, Field(gt=0)] | None, OFF_IS_NONE]
#: As the ``features`` of the last layer, this word stands for the number of classes.
CLASSES = "classes"
# A file cannot hold a function, so activation is for Python alone.
_KEYS: dict[str, Any] = {name: (Any, None) for name in OPTION_NAMES if name != "activation"}
_SettingsAsKeys: Any = create_model("Settings", __base__=Table, **_KEYS)


class QuantumOptions(_SettingsAsKeys):
    """A key for each field of :class:`Settings`, which checks it. ``None`` means not given."""

    @property
    def options(self) -> dict[str, object]:
        """The keywords for a layer."""
        values = {name: getattr(self, name) for name in _KEYS}
        return {
            name: None if value == OFF else value
            for name, value in values.items()
            if value is not None and not is_note(value)
        }

    def with_defaults(self) -> dict[str, object]:
        """Every key with its value or its default. Of two alternatives, only one is listed."""
        values = {name: OPTIONS[name].default for name in _KEYS} | dict(choose(self.options).given)
        # These may be notes of objects.
        for name in ("estimator", "readout"):
            values[name] = getattr(self, name) or values[name]
        if isinstance(shots := values["gradient_shots"], tuple):
            values["gradient_shots"] = list(shots)
        for usual in ("epsilon", "sigma"):
            other = ALTERNATIVES[usual]
            del values[other if values[other] is None else usual]
        return {name: OFF if value is None else value for name, value in values.items()}

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        try:
            choose(self.options)
        except ValueError as error:
            raise ValueError(str(error).replace("or None", f'or "{OFF}"')) from None
        return self


class Training(Table):
    mode: Literal["quantum", "converted", "classical"] = "quantum"
    task: Literal["classification", "regression"] = "classification"
    loss: Any = None
    optimizer: Literal["adam", "sgd"] = "adam"
    learning_rate: Annotated[float, Field(gt=0, le=1e6)] = 0.01
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.0
    weight_decay: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    spectral_penalty: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    schedule: Literal["constant", "inverse", "cosine"] = "constant"
    init: Literal["torch", "he"] = "torch"
    batch_size: Count = 32
    epochs: Count = 4
    steps: Limit = None
    freeze_kernels: bool = False
    class_weights: Literal["off", "balanced"] | list[Annotated[float, Field(gt=0, le=1e6)]] = "off"
    validate_every: Limit = None
    monitor: str = "loss"
    patience: Limit = None
    keep_best: bool = False
    test_shots: Limit = None
    test_batch_size: Limit = None
    baseline: bool = True
    controls: list[Control] = Field(default_factory=list)
    max_shots: Limit = None
    max_seconds: Seconds = None
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 10.0
    device: str = "cpu"

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.steps is not None and "epochs" in self.model_fields_set:
            raise ValueError("give epochs or steps, not both.")
        if self.momentum and self.optimizer != "sgd":
            raise ValueError('momentum is for optimizer = "sgd". Remove one of them.')
        if not (self.loss is None or callable(self.loss) or is_note(self.loss)):
            raise ValueError(f"loss must be a function, passed from Python; got {self.loss!r}.")
        if isinstance(self.loss, type):
            raise ValueError(f"loss is a class. Give {self.loss.__name__}() instead.")
        if self.class_weights != OFF and (self.task == "regression" or self.loss is not None):
            raise ValueError("class_weights is for the built-in cross-entropy. Remove it.")
        return self


class QuantumTable(QuantumOptions):
    """A table that makes quantum layers, and so takes their options and a backend."""

    backend: str | None = None

    @property
    def fixed_options(self) -> dict[str, object]:
        """The options that follow from the type, whatever ``[quantum]`` says."""
        return {}

    def settings(self, defaults: QuantumOptions) -> Settings:
        """Those of this table's layers. What is left out is chosen again, for each one's shape."""
        return choose(defaults.options).updated(self.options | self.fixed_options)

    @model_validator(mode="after")
    def _check_fixed_options(self) -> Self:
        for name, value in self.fixed_options.items():
            if self.options.get(name, value) != value:
                raise ValueError(f"this layer has no choice of {name}. Remove that key.")
        return self


class ConvolutionKeys(Table):
    channels: Size
    kernel_size: Sizes
    stride: Sizes = 1
    padding: Padding | list[Padding] | str = 0
    dilation: Sizes = 1
    groups: Size = 1
    bias: bool = True
    padding_mode: Literal["zeros", "reflect", "replicate", "circular"] = "zeros"


class QuantumConvTable(ConvolutionKeys, QuantumTable):
    type: Literal["quantum"]


class ConvTable(ConvolutionKeys):
    type: Literal["conv"]
    relu: bool = True


class ResidualTable(QuantumTable):
    type: Literal["residual"]
    channels: Size
    kernel_size: Size = 3
    stride: Size = 1
    norm: bool = True

    @property
    def fixed_options(self) -> dict[str, object]:
        return {"signed": True, "pool": None}

    @model_validator(mode="after")
    def _check_kernel(self) -> Self:
        if self.kernel_size % 2 == 0:
            raise ValueError("kernel_size must be odd, so that the two branches have one size.")
        return self


class QuantumDenseTable(QuantumTable):
    type: Literal["quantum_dense"]
    features: Size | Literal["classes"]
    bias: bool = True

    @property
    def fixed_options(self) -> dict[str, object]:
        return {"pool": None, "signed": True} if self.features == CLASSES else {"pool": None}


class DenseTable(Table):
    type: Literal["dense"]
    features: Size


class PoolTable(Table):
    type: Literal["pool"]
    mode: Literal["max", "avg"] = "max"
    size: Size = 2


class GlobalPoolTable(Table):
    type: Literal["global_pool"]
    mode: Literal["max", "avg"] = "avg"


class NormTable(Table):
    type: Literal["norm"]


class ActivationTable(Table):
    type: Literal["activation"]
    function: Literal["relu", "silu", "gelu", "tanh"] = "relu"


class DropoutTable(Table):
    type: Literal["dropout"]
    rate: Annotated[float, Field(ge=0, lt=1)] = 0.5


#: The layers that take a map with channels, and not a vector.
MapTable = QuantumConvTable | ConvTable | ResidualTable | PoolTable | GlobalPoolTable
LayerTable = MapTable | QuantumDenseTable | DenseTable | NormTable | ActivationTable | DropoutTable
Layer = Annotated[LayerTable, Field(discriminator="type")]


def gives_classes(layer: LayerTable) -> bool:
    return isinstance(layer, QuantumDenseTable) and layer.features == CLASSES


def check_order(layers: list[LayerTable]) -> None:
    """Refuse a layer that needs a map where only a vector is left, or that follows the classes."""
    is_flat = False
    for number, layer in enumerate(layers, start=1):
        if is_flat and isinstance(layer, MapTable):
            raise ValueError(f"layer {number} follows a dense one. Put dense layers last.")
        if gives_classes(layer) and number < len(layers):
            raise ValueError(f'layer {number} has features = "{CLASSES}", so it must be the last.')
        is_flat = is_flat or isinstance(layer, DenseTable | QuantumDenseTable)
