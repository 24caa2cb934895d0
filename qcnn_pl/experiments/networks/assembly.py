"""Turn an experiment's layer tables into a network, for series, images or volumes."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qcnn_pl.backends.call import Backend
from qcnn_pl.conversion.watching import LAYER_TYPES
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.geometry import Geometry, size_text
from qcnn_pl.experiments.files import tables
from qcnn_pl.experiments.files.experiment import Experiment
from qcnn_pl.nn.conv import QuantumConv1d, QuantumConv2d, QuantumConv3d
from qcnn_pl.nn.linear import QuantumLinear

MAX_PARAMETERS = 2**28
#: The most values that one input may have after a layer.
MAX_MAP_SIZE = 2**27
#: The most where the padding is wider than both the map and the kernel, and so adds only blanks.
MAX_BLANK_MAP_SIZE = 2**20

Maker = Callable[..., Any]
#: Each loaded backend, under the name or the object that the experiment gives for it.
Backends = Mapping[object, Backend]
_QUANTUM_CONVS: tuple[Maker, ...] = (QuantumConv1d, QuantumConv2d, QuantumConv3d)
_CONVOLUTION_KEYS = set(tables.ConvolutionKeys.model_fields)
_ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "gelu": nn.GELU, "tanh": nn.Tanh}


class Residual(nn.Module):
    """ReLU(branch(x) + shortcut(x)), the basic block of He et al., arXiv:1512.03385."""

    def __init__(self, branch: nn.Module, shortcut: nn.Module) -> None:
        super().__init__()
        self.branch, self.shortcut = branch, shortcut

    def forward(self, inputs: Tensor) -> Tensor:
        return (self.branch(inputs) + self.shortcut(inputs)).relu()


class Units(nn.Module):
    """Carries outputs of about 0 ± 1 to the mean and the deviation of the training targets."""

    mean: Tensor
    std: Tensor

    def __init__(self, targets: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(targets))
        self.register_buffer("std", torch.ones(targets))

    def fit(self, targets: Tensor) -> None:
        std, mean = torch.std_mean(targets.double(), dim=0, correction=0)
        self.mean.copy_(mean)
        self.std.copy_(torch.where(std > 0, std, 1))

    def forward(self, outputs: Tensor) -> Tensor:
        return outputs * self.std + self.mean


class PooledClasses(nn.Module):
    """Scores each class by the log-mean-exp of its own channels' maps. It has no weights.

    That lies between the mean and the maximum, and passes a gradient to every pixel.
    """

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.classes = classes

    def forward(self, maps: Tensor) -> Tensor:
        by_class = maps.flatten(1).unflatten(1, (self.classes, -1))
        return by_class.logsumexp(dim=2) - math.log(by_class.shape[2])


def assemble(experiment: Experiment, shape: tuple[int, ...], classes: int) -> nn.Sequential:
    """The listed layers, each named by its type and number, and then the head.

    The seed decides the weights.
    """
    # Loading a backend may compute with tensors, which the meta device below cannot.
    wanted = dict.fromkeys(backend for backend, _ in experiment.quantum_layers())
    backends = {backend: experiment.load_backend(backend) for backend in wanted}
    # Sizes are checked without memory first, so that a slip of the keyboard cannot exhaust it.
    with torch.device("meta"):
        outline = _Assembly(experiment, backends, shape, classes).network
    if (size := sum(each.numel() for each in outline.parameters())) > MAX_PARAMETERS:
        raise InputError(
            f"This network has {size:,} parameters, over the limit of {MAX_PARAMETERS:,}. "
            "Use fewer channels or features, or add pooling."
        )
    with seeded(experiment.seed):
        network = _Assembly(experiment, backends, shape, classes).network
        for layer in network.modules():
            if experiment.training.init == "he" and isinstance(layer, LAYER_TYPES):
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return network


class _Assembly:
    """A network under construction, and the shape of one input after its last layer."""

    def __init__(
        self, experiment: Experiment, backends: Backends, shape: tuple[int, ...], classes: int
    ) -> None:
        self._experiment, self._backends, self._classes = experiment, backends, classes
        self.network = nn.Sequential()
        self._channels, *self._sides = shape
        for number, table in enumerate(experiment.layers, start=1):
            try:
                self._add(table, number)
            except InputError as error:
                raise InputError(f"Layer {number}: {error}") from None
        if experiment.head == "pool":
            self.network.add_module("pooled_classes", self._pooled_classes())
        elif not tables.gives_classes(experiment.layers[-1]):
            self.network.add_module("classes", self._dense(classes))
        if experiment.training.task == "regression":
            self.network.add_module("units", Units(classes))

    def _add(self, table: tables.LayerTable, number: int) -> None:
        if isinstance(table, tables.MapTable) and not 1 <= len(self._sides) <= 3:
            raise InputError(f"{table.type} needs channels and one to three axes. Set data.shape.")
        name = "classes" if tables.gives_classes(table) else f"{table.type}{number}"
        self.network.add_module(name, self._module(table))
        if table.type == "dense" or (table.type == "conv" and table.relu):
            self.network.add_module(f"relu{number}", nn.ReLU())

    def _dense(self, features: int, kind: Maker = nn.Linear, **arguments: object) -> nn.Module:
        if self._sides:
            self.network.add_module("flatten", nn.Flatten())
        layer = kind(self._channels * math.prod(self._sides), features, **arguments)
        self._channels, self._sides = features, []
        return layer

    def _pooled_classes(self) -> PooledClasses:
        if self._channels % self._classes:
            raise InputError(
                f'head = "pool" gives each of the {self._classes} classes channels of its own, '
                f"but the last layer has {self._channels}. Make that a multiple of {self._classes}."
            )
        return PooledClasses(self._classes)

    def _module(self, table: tables.LayerTable) -> nn.Module:
        match table:
            case tables.QuantumConvTable() | tables.ConvTable():
                return self._convolution(table, **table.model_dump(include=_CONVOLUTION_KEYS))
            case tables.ResidualTable():
                return self._residual(table)
            case tables.QuantumDenseTable():
                features = self._classes if tables.gives_classes(table) else int(table.features)
                return self._dense(features, QuantumLinear, bias=table.bias, **self._options(table))
            case tables.DenseTable():
                return self._dense(int(table.features))
            case tables.PoolTable():
                self._shrink(table.size)
                return self._of_rank(f"{table.mode.title()}Pool")(table.size)
            case tables.GlobalPoolTable():
                self._sides = [1] * len(self._sides)
                return self._of_rank(f"Adaptive{table.mode.title()}Pool")(1)
            case tables.NormTable():
                return self._of_rank("BatchNorm")(self._channels)
            case tables.ActivationTable():
                return _ACTIVATIONS[table.function]()
            case tables.DropoutTable():
                return nn.Dropout(table.rate)
        raise AssertionError(f"No module for {table.type}")

    def _of_rank(self, kind: str) -> Maker:
        """Torch's module for as many axes as the map has."""
        return getattr(nn, f"{kind}{max(len(self._sides), 1)}d")

    def _options(self, table: tables.QuantumTable) -> dict[str, object]:
        backend = self._backends[table.backend or self._experiment.backend]
        settings = table.settings(self._experiment.quantum)
        return settings.applicable(settings.given) | {"backend": backend}

    def _convolution(self, table: tables.LayerTable, channels: int, **arguments: Any) -> nn.Module:
        quantum_kind, sizes = _QUANTUM_CONVS[len(self._sides) - 1], (self._channels, channels)
        if isinstance(table, tables.QuantumTable):
            conv = checked = quantum_kind(*sizes, **arguments, **self._options(table))
        else:
            # The quantum layer names a bad argument, where torch's would fail in the first step.
            checked = quantum_kind(*sizes, **arguments, device="meta", backend="emulator")
            conv = self._of_rank("Conv")(*sizes, **arguments)
        self._channels = channels
        self._sides = _sides_after(Geometry.of(checked), self._sides, channels)
        if checked.settings.pool:
            self._shrink(checked.settings.pool_size)
        return conv

    def _residual(self, table: tables.ResidualTable) -> Residual:
        def stage(kernel_size: int, stride: int) -> list[nn.Module]:
            arguments = {"kernel_size": kernel_size, "stride": stride, "padding": kernel_size // 2}
            conv = self._convolution(table, table.channels, bias=not table.norm, **arguments)
            return [conv, self._of_rank("BatchNorm")(table.channels)] if table.norm else [conv]

        entry = self._channels, self._sides
        first = stage(table.kernel_size, table.stride)
        branch = nn.Sequential(*first, nn.ReLU(), *stage(table.kernel_size, 1))
        if table.stride == 1 and entry[0] == table.channels:
            return Residual(branch, nn.Identity())
        self._channels, self._sides = entry
        return Residual(branch, nn.Sequential(*stage(1, table.stride)))

    def _shrink(self, window: int) -> None:
        if min(self._sides) < window:
            raise InputError(
                f"a pooling window of {window} is larger than the {size_text(self._sides)} map."
            )
        self._sides = [side // window for side in self._sides]


def _sides_after(geometry: Geometry, sides: list[int], channels: int) -> list[int]:
    after = list(geometry.output_size(torch.empty(1, 1, *sides, device="meta")))
    axes = zip(sides, geometry.margins, geometry.reach, strict=True)
    is_mostly_blank = any(sum(margin) > 2 * max(side, span) for side, margin, span in axes)
    limit = MAX_BLANK_MAP_SIZE if is_mostly_blank else MAX_MAP_SIZE
    if (size := channels * math.prod(after)) > limit:
        raise InputError(
            f"one input of {size_text(sides)} would become {size:,} values, over the limit of "
            f"{limit:,}. Use less padding or fewer channels."
        )
    return after
