"""The cost of a whole model, as a table with its verdicts, as JSON and as a plot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from qcnn_pl.conversion.batches import Inputs
from qcnn_pl.conversion.copies import exact_copy
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.errors import InputError
from qcnn_pl.core.tables import aligned, as_html, bulleted, number
from qcnn_pl.cost.counts import observe
from qcnn_pl.cost.layer_cost import MATRICES, LayerCost, NetworkCost, layer_cost
from qcnn_pl.cost.physical import Machine, PhysicalCost, physical_cost
from qcnn_pl.cost.scores import OfOutput, default_loss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COST_FORMAT = 1
#: With more layers than this, an estimate prints a row for each layer rather than a column.
_MOST_COLUMNS = 6
_COUNTS = {"qubits": "wires", "circuits": "circuits", "shots": "shots", "queries": "queries"}
_COUNTS |= {"two-qubit gates": "two_qubit_gates"}
FIGURES = {
    "Output pixels": "pixels",
    "Patch length": "dimension",
    "M": "largest_norms",
    "E[f]": "mean_activation",
    "√(C/E[f])": "amplification",
    "μ(A)": "mu_patches",
    "μ(G)": "mu_upstream",
    "μ(F)": "mu_kernels",
    "κ(AᵀG)": "kappa_kernel_gradient",
    "κ(GFᵀ)": "kappa_input_gradient",
    **{
        f"Batch, {direction}: {label}": f"{direction}.{name}"
        for direction in ("forward", "backward")
        for label, name in _COUNTS.items()
    },
    "Image, forward: classical multiply-adds": "classical_forward",
    "Image, forward: the paper's time": "paper_forward",
    "Image, forward: quantum-inspired time": "inspired_forward",
    "Image, forward: coherent queries": "coherent_queries",
    "Image, forward: Toffoli, unit-cost QRAM": "toffoli_with_qram",
    "Image, forward: Toffoli, no QRAM": "toffoli_without_qram",
    "Image, forward: T beside those, either way": "t_without_qram",
    "Image, backward: classical multiply-adds": "classical_backward",
    "Image, backward: the paper's time": "paper_backward",
}
#: These are shown only where a layer has them.
CLASSICAL_WORK = {
    f"Image, {direction}: classical work for {kind}": f"{kind}_{direction}"
    for direction in ("forward", "backward")
    for kind in ("tiles", "centring", "angles")
}
#: Those of the forward pass that fit on a screen, however many layers there are.
MAIN_FIGURES = {
    "pixels": "pixels",
    "qubits": "forward.wires",
    "circuits": "forward.circuits",
    "shots": "forward.shots",
    "two-qubit gates": "forward.two_qubit_gates",
    "multiply-adds": "classical_forward",
    "the paper's time": "paper_forward",
    "Toffoli, QRAM": "toffoli_with_qram",
}
_PLOTTED = {
    "paper_forward": "the paper's time",
    "coherent_queries": "oracle queries",
    "toffoli_with_qram": "Toffoli gates, unit-cost QRAM",
}
_PLOTS_IN_A_ROW = 3
_SLOWER_STEPS = "fewer steps, but each is far slower than a multiply-add, as physical costs show"
_NO_CONSTANTS = " (its formula leaves out every constant, so that is no saving)"
ASSUMPTIONS = (
    "Activations and gradients come from one exact pass over the inputs. Circuits, shots and "
    "two-qubit gates are for the batch, and other figures for one image.",
    "Batch counts are those of the layer as configured, without amplitude amplification. Where "
    "they are exact, the layer's shots are taken to leave no map all zero.",
    "The paper's times take every constant and hidden logarithm as 1, ln(1/δ) as at least 1, "
    "and the layer's ε as the error of a pixel. "
    "One step of them is set against one multiply-add.",
    "Coherent queries are draws × √(C/E[f]) preparations, each with the copies and phase bits of "
    "amplitude estimation at the layer's ε and Δ.",
    "Gate counts take in the reflections and the Fourier transform, and leave out the median, the "
    "activation, writing to QRAM and error correction. All of that favours the quantum side.",
    "A unit-cost query is one Toffoli gate. Without QRAM, a query prepares both matrices from "
    "select-swap lookup tables of the best depth: O(√N) gates and spare qubits for N entries.",
    "Loading takes only Toffoli gates. The T gates beside them are the Fourier transform's, and so "
    "are the same with and without QRAM.",
    "Two-qubit gates are those of the batch's own circuits, with every state loaded by gates.",
    "A signed layer estimates every pixel once, with no amplification.",
    f"μ and κ are means over the first {MATRICES} images and groups.",
    "Without a cap, C is the largest activation. Without sampling, there is one draw per pixel.",
)


@dataclass(frozen=True)
class CostEstimate:
    """What :func:`estimate_cost` finds. It shows as a table, with verdicts and assumptions.

    Attributes:
        layers: A :class:`LayerCost` for each call of a quantum layer.
        threshold: κ ignores singular values below this share of the largest.
        batch_size: The inputs of the batch.
        physical: Qubits and seconds on a fault-tolerant machine, if they were asked for.
    """

    layers: tuple[LayerCost, ...]
    threshold: float
    batch_size: int = 1
    physical: PhysicalCost | None = None

    @property
    def total(self) -> NetworkCost:
        """The figures that add up, summed over the quantum layers."""
        totals: dict[str, Any] = {"is_bound": any(layer.is_bound for layer in self.layers)}
        for name in {field.name for field in fields(NetworkCost)} - {"name", "is_bound"}:
            known = [layer for layer in self.layers if getattr(layer, name) is not None]
            if name in ("forward", "backward"):
                totals[name] = sum((getattr(layer, name) for layer in known), Cost())
            elif known:
                # A dense layer takes each token of a sequence as an image of its own.
                of_batch = sum(getattr(layer, name) * layer.images for layer in known)
                totals[name] = of_batch / self.batch_size
        return NetworkCost(**totals)

    @property
    def forward(self) -> Cost:
        """The counts of the batch's forward pass."""
        return self.total.forward

    @property
    def backward(self) -> Cost:
        """The counts of the batch's backward pass."""
        return self.total.backward

    @property
    def verdicts(self) -> list[str]:
        """For each layer and pass, whether the quantum count is below the classical one."""
        return [verdict for layer in self.layers for verdict in _verdicts_on(layer)]

    @property
    def assumptions(self) -> list[str]:
        """Every constant and simplification behind the figures."""
        return [*ASSUMPTIONS, f"κ ignores singular values below {self.threshold} of the largest."]

    def table(self) -> list[list[str]]:
        """One row for each figure. One column for each layer, and if they are several, a total."""
        total = self.total
        figures = FIGURES | {k: name for k, name in CLASSICAL_WORK.items() if getattr(total, name)}
        return [list(row) for row in zip(*_row_for_each(self._columns, figures), strict=True)]

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain data for JSON."""
        notes = {"verdicts": self.verdicts, "assumptions": self.assumptions}
        return {"format": COST_FORMAT, **asdict(self), "total": asdict(self.total), **notes}

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The kernel sizes and channel counts above which the quantum count would be the lower.

        Args:
            figure: A Matplotlib figure to draw on. By default, a new one.
        """
        from matplotlib.figure import Figure

        columns = min(len(self.layers), _PLOTS_IN_A_ROW)
        rows = math.ceil(len(self.layers) / columns)
        if figure is None:
            figure = Figure(figsize=(1.5 + 4 * columns, 0.8 + 3.6 * rows), layout="constrained")
        else:
            figure.set_layout_engine("constrained")  # No other layout makes room for the key.
        # A classical pixel costs k²·c multiply-adds, and the quantum cost of a pixel is held as
        # measured. That ignores the growth of M and of the registers, and so flatters the quantum
        # side. Without QRAM a query grows as √(k²·c), which puts the crossing far off the plot.
        sides = np.arange(1, 16)
        lines: dict[str, Any] = {}
        for index, layer in enumerate(self.layers, start=1):
            axis = figure.add_subplot(rows, columns, index)
            for (field, label), dashes in zip(_PLOTTED.items(), ("-", "-.", ":"), strict=True):
                if (count := getattr(layer, field)) is not None:
                    axis.semilogy(sides, count / layer.pixels / sides**2, dashes, label=label)
            own = layer.dimension / sides**2
            axis.semilogy(sides, own, "k--", label="this layer's patch length")
            axis.set(xlabel="kernel side k", ylabel="input channels c", ylim=(1, None))
            axis.set_title(layer.name, parse_math=False)
            lines |= {str(line.get_label()): line for line in axis.get_lines()}
        figure.legend([*lines.values()], [*lines], loc="outside lower center", ncols=2, fontsize=8)
        figure.suptitle("Above a line, that count is below the classical k²·c per pixel", size=11)
        return figure

    def __str__(self) -> str:
        rows, notes = self._shown()
        physical = [] if self.physical is None else ["", str(self.physical)]
        return "\n".join([aligned(rows, text_columns=1), *notes, *physical])

    def _repr_html_(self) -> str:
        return as_html(*self._shown()) + (self.physical._repr_html_() if self.physical else "")

    def _shown(self) -> tuple[list[list[str]], list[str]]:
        """The table that is printed, and the lines under it."""
        rows, findings = self.table(), self._columns
        if len(self.layers) > _MOST_COLUMNS:
            rows, findings = _row_for_each(self._columns, MAIN_FIGURES), (self.total,)
        verdicts = [verdict for cost in findings for verdict in _verdicts_on(cost)]
        notes = bulleted([*verdicts, _bounds_in(self.layers)])
        return rows, ["", *notes, "", "Assumptions", *bulleted(self.assumptions)]

    @property
    def _columns(self) -> tuple[NetworkCost, ...]:
        return (*self.layers, self.total) if len(self.layers) > 1 else self.layers


def estimate_cost(
    model: nn.Module,
    inputs: object,
    targets: Tensor | None = None,
    *,
    loss: OfOutput | None = None,
    threshold: float = 0.01,
    physical: bool | Machine = False,
) -> CostEstimate:
    """What a model's quantum layers would cost on these inputs. It runs no circuit.

    Args:
        model: A quantum layer, or a model that has some. It is left as it is.
        inputs: A batch: a tensor, a tuple of the model's arguments, or a dict of its keywords.
        targets: Class labels for a cross-entropy loss, or values for a squared error.
        loss: A function from the model's output to the loss. With neither this nor ``targets``,
            the loss is the sum of the squared outputs.
        threshold: κ ignores singular values below this share of the largest.
        physical: Also give the physical qubits, code distance and seconds of a forward pass, on
            the default :class:`Machine` or on this one. It needs the extra ``qdk``.

    >>> layer = qc.QuantumConv2d(1, 2, 3, shots=100, sigma=None)
    >>> qc.estimate_cost(layer, torch.ones(1, 4, 4)).forward
    Cost(circuits=8, shots=800, queries=800, wires=5, two_qubit_gates=24000)
    """
    if not 0 < threshold < 1:
        raise InputError(f"threshold must lie between 0 and 1; got {threshold!r}.")
    if targets is not None and loss is not None:
        raise InputError("Give targets or loss, not both.")
    batch = Inputs.of(model, inputs)
    observations = observe(model, batch, loss or partial(default_loss, targets=targets))
    if not observations:
        raise InputError("The model ran no quantum layer. Convert it first, with qc.convert.")
    layers = tuple(layer_cost(seen, threshold) for seen in observations)
    batch_size = batch.size(batch.axis(exact_copy(model).eval()))
    machine = physical if isinstance(physical, Machine) else Machine()
    resources = physical_cost(observations, batch_size, machine) if physical else None
    return CostEstimate(layers, threshold, batch_size, resources)


def _row_for_each(costs: Sequence[NetworkCost], figures: Mapping[str, str]) -> list[list[str]]:
    rows = [["", *figures]]
    for cost in costs:
        rows.append([cost.name, *(number(_figure(cost, path)) for path in figures.values())])
    return rows


def _figure(cost: NetworkCost, path: str) -> float | None:
    """``None`` for a figure that has no total, such as μ."""
    field, _, count = path.partition(".")
    value = getattr(cost, field, None)
    return getattr(value, count) if count else value


def _bounds_in(layers: Sequence[NetworkCost]) -> str:
    """Which of the batch's counts are only the most that it can take."""
    exact = "" if layers[0].is_bound else f", except the forward pass of {layers[0].name}"
    return (
        f"The batch's counts are upper bounds{exact}. Adaptive estimators may stop early, and "
        "vectors or tiles that turn out to be zero run no circuit. With coherent=True they are "
        "expected values instead."
    )


def _verdicts_on(layer: NetworkCost) -> list[str]:
    """For each pass, whether the quantum count is below the classical one."""
    verdicts = []
    if layer.paper_forward is not None and layer.toffoli_with_qram is not None:
        paper, gates = (
            n / layer.classical_forward for n in (layer.paper_forward, layer.toffoli_with_qram)
        )
        finding = "no advantage" if gates >= 1 else _SLOWER_STEPS
        verdicts.append(
            f"{layer.name}, forward: {finding}. The paper's time is {number(paper)} times the "
            f"classical count{_NO_CONSTANTS if paper < 1 else ''}, and Toffoli gates with a "
            f"unit-cost QRAM {number(gates)} times."
        )
    if layer.paper_backward is not None and layer.classical_backward:
        ratio = layer.paper_backward / layer.classical_backward
        finding, caveat = (" is shown", _NO_CONSTANTS) if ratio < 1 else ("", "")
        verdicts.append(
            f"{layer.name}, backward: no advantage{finding}. The paper's time is {number(ratio)} "
            f"times the classical count{caveat}."
        )
    for direction, product in (("forward", "products"), ("backward", "kernel gradient")):
        if (cosine := getattr(layer, f"centred_{direction}", None)) is not None:
            verdicts.append(
                f"{layer.name}, {direction}: centring computes a share classically. That share "
                f"alone has a cosine of {cosine:.2f} with the true {product}."
            )
    return verdicts
