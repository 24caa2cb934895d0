"""Find the class scores among a model's outputs, for a plan's labels and an estimate's loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from qcnn_pl.conversion.batches import Inputs, tensors_in
from qcnn_pl.conversion.watching import LAYER_TYPES
from qcnn_pl.core.errors import InputError

#: A function of whatever a model returns, such as a loss.
OfOutput = Callable[[Any], Tensor]


class Head(NamedTuple):
    """One tensor of scores.

    Attributes:
        path: Where it is in the model's output.
        axis: That of its classes, or ``None`` if each number decides between two classes.
        threshold: Where such a lone number changes the class: 0.5 for a probability.
        source: What the path starts from, in words.
    """

    path: str
    axis: int | None
    threshold: float = 0.0
    source: str = "output"

    def logits(self, output: object) -> Tensor:
        """A row for each label that is predicted, and a column for each class."""
        scores = tensors_in(output)[self.path]
        if self.axis is None:
            lone = scores.reshape(-1, 1) - self.threshold
            return torch.cat([torch.zeros_like(lone), lone], dim=1)
        return scores.movedim(self.axis, -1).reshape(-1, scores.shape[self.axis])

    def __str__(self) -> str:
        if self.axis is None:
            return f"{self.source}{self.path} > {self.threshold:g}"
        return f"{self.source}{self.path}.argmax({self.axis})"


@torch.enable_grad()
def heads_of(exact: nn.Module, batch: Inputs, scores: OfOutput | None = None) -> list[Head]:
    """The outputs that hold scores. ``exact`` is a copy of the model, which this may spoil.

    An output named ``logits`` is the only one. Otherwise each counts from which no other is
    computed, since that one holds features.
    """
    layer_outputs: list[tuple[Tensor, int]] = []

    def note(layer: nn.Module, _: object, output: Tensor) -> None:
        layer_outputs.append((output.detach().clone(), -1 - len(getattr(layer, "kernel_size", ()))))

    for layer in exact.modules():
        if isinstance(layer, LAYER_TYPES):
            layer.requires_grad_().register_forward_hook(note)
    output = batch.run(exact)
    if scores is not None:
        if not isinstance(chosen := scores(output), Tensor) or not chosen.ndim:
            raise InputError("scores must return one tensor, with the classes on its last axis.")
        return [_head("", chosen, -1)._replace(source="scores(output)")]

    tensors = {p: t for p, t in tensors_in(output).items() if t.ndim and t.is_floating_point()}
    tensors = {".logits": tensors[".logits"]} if ".logits" in tensors else _final(tensors)
    vocabularies = {m.num_embeddings for m in exact.modules() if isinstance(m, nn.Embedding)}
    heads = [
        _head(path, tensor, axis)
        for path, tensor in tensors.items()
        if (axis := _class_axis(tensor, layer_outputs, vocabularies)) is not None
    ]
    if not heads:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in tensors_in(output).values())
        raise InputError(
            f"It is unclear where the classes are in an output shaped {shapes}. Give scores=, a "
            "function that returns them on its last axis, as lambda output: output.movedim(1, -1)."
        )
    return heads


def default_loss(output: object, targets: Tensor | None = None) -> Tensor:
    """A loss on the first output that fits the targets, or else the sum of all outputs' squares."""
    outputs = [t for t in tensors_in(output).values() if t.requires_grad]
    if targets is None:
        squares = (t[t.isfinite()].square().sum() for t in outputs)
        return sum(squares, torch.zeros((), requires_grad=True))
    for scores in outputs:
        if (found := _loss(scores, targets)) is not None:
            return found
    raise InputError("No output fits the targets. Give loss=, a function of the output.")


def _loss(scores: Tensor, targets: Tensor) -> Tensor | None:
    if scores.numel() == targets.numel():
        values = targets.reshape(scores.shape).to(scores)
        if not targets.is_floating_point():
            return functional.binary_cross_entropy_with_logits(scores, values)
        has_classes = scores.ndim > 1 and scores.shape[1] > 1 and bool((values >= 0).all())
        if has_classes and torch.allclose(values.sum(dim=1), values.new_ones(())):
            return functional.cross_entropy(scores, values)
        return functional.mse_loss(scores, values)
    for axis in range(1, scores.ndim):
        classes_second = scores.movedim(axis, 1)
        if classes_second[:, 0].shape == targets.shape and targets.max() < scores.shape[axis]:
            return functional.cross_entropy(classes_second, targets.long())
    return None


def margins(heads: list[Tensor]) -> Tensor:
    """How far each label is from changing, given the logits of each head."""
    first, second = torch.cat([logits.topk(2, dim=1).values for logits in heads]).unbind(dim=1)
    return first - second


def _head(path: str, scores: Tensor, axis: int) -> Head:
    if scores.ndim > 1 and scores.shape[axis] > 1:
        return Head(path, axis)
    ends_in_sigmoid, step = False, scores.grad_fn
    while step is not None and len(step.next_functions) == 1 and not ends_in_sigmoid:
        ends_in_sigmoid, step = "Sigmoid" in step.name(), step.next_functions[0][0]
    is_probability = ends_in_sigmoid and bool(((scores >= 0) & (scores <= 1)).all())
    return Head(path, None, 0.5 if is_probability else 0.0)


def _final(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The outputs that depend on the weights, and from which no other output is computed."""
    tensors = {path: tensor for path, tensor in tensors.items() if tensor.requires_grad}

    def feeds(source: Tensor, result: Tensor) -> bool:
        if source is result:
            return False
        (found,) = torch.autograd.grad(result.sum(), source, retain_graph=True, allow_unused=True)
        return found is not None

    return {
        p: t for p, t in tensors.items() if not any(feeds(t, other) for other in tensors.values())
    }


def _class_axis(
    scores: Tensor, layer_outputs: list[tuple[Tensor, int]], vocabularies: set[int]
) -> int | None:
    """The channels of the layer that gave the scores, or else the one axis as long as those."""
    if scores.ndim <= 2:
        return -1
    for output, axis in layer_outputs:
        if output.shape == scores.shape and torch.equal(output, scores):
            return axis if axis == -1 else axis % scores.ndim
    # A language model may take its last weights from its embedding.
    widths = vocabularies | {output.shape[axis] for output, axis in layer_outputs[-1:]}
    axes = [axis for axis in range(1, scores.ndim) if scores.shape[axis] in widths]
    return axes[0] if len(axes) == 1 else None
