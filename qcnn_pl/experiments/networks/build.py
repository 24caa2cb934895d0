"""The network of a run: how it is made from an experiment, fed, and given its stored weights."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor, nn

from qcnn_pl.backends.call import Backend
from qcnn_pl.conversion.copies import borrowed, copy_of, make_exact, own_qnodes, quantum_layers
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError
from qcnn_pl.experiments.data import Dataset, spread
from qcnn_pl.experiments.files.experiment import Experiment
from qcnn_pl.experiments.files.tables import Training
from qcnn_pl.experiments.networks.assembly import Units, assemble
from qcnn_pl.experiments.networks.qnodes import refuse_loose_qnodes
from qcnn_pl.nn.conv import QuantumConv
from qcnn_pl.nn.layer import QuantumLayer
from qcnn_pl.subroutines.settings import alternatives_to

#: In a run's weights, this marks those of a user's loss.
LOSS_PREFIX = "loss/"
_TARGETS_FOR_UNITS = 1000
#: Bounds the memory that one batch of a processor's test takes on this machine.
_VALUES_IN_A_JOB = 2**20


def build_network(experiment: Experiment, shape: tuple[int, ...], outputs: int) -> nn.Module:
    """A new network with its initial weights: the listed layers, or a copy of the user's model."""
    experiment.require_objects()
    if experiment.model is None:
        return _set_up(assemble(experiment, shape, outputs), experiment)
    return _set_up(copy_of(_checked(experiment)), experiment)


@contextmanager
def network_in_training(experiment: Experiment, data: Dataset) -> Iterator[nn.Module]:
    """The network as training on these data begins.

    A user's model and loss are borrowed rather than copied, since hooks, closures and the loss
    itself may refer to them. After the block they are as they were.
    """
    experiment, loss = experiment.as_trained(), experiment.training.loss
    experiment.require_objects()
    if experiment.model is not None:
        refuse_loose_qnodes(network := _checked(experiment))
    else:
        network = assemble(experiment, data.shape, data.outputs).to(data.dtype)
        if isinstance(units := getattr(network, "units", None), Units):
            with seeded(0):
                units.fit(data.train_labels[spread(len(data.train_labels), _TARGETS_FOR_UNITS)])
    with borrowed(with_loss(network, loss)) as trained:
        _set_up(network, experiment)
        trained.to(experiment.training.device)
        yield network


def with_loss(network: nn.Module, loss: object) -> nn.Module:
    """All that training changes, as one module."""
    return nn.ModuleList([network, loss]) if isinstance(loss, nn.Module) else network


def state_of(network: nn.Module, loss: object) -> dict[str, Tensor]:
    """A copy of the weights and buffers, a loss's too."""
    state = network.state_dict()
    if isinstance(loss, nn.Module):
        state |= loss.state_dict(prefix=LOSS_PREFIX)
    for name, value in state.items():
        if not isinstance(value, Tensor):
            raise InputError(f"A run stores only tensors, and {name} is none. Make it a buffer.")
    return {name: tensor.clone() for name, tensor in state.items()}


def load_state(
    network: nn.Module | None,
    state: Mapping[str, Tensor],
    loss: object = None,
    source: Path | None = None,
) -> None:
    """Undo :func:`state_of`. A loss of which nothing was stored stays as it is.

    Args:
        source: The file that the state was read from, unless it is known to be this network's.
    """
    of_network = {name: t for name, t in state.items() if not name.startswith(LOSS_PREFIX)}
    of_loss = {name.removeprefix(LOSS_PREFIX): state[name] for name in state.keys() - of_network}
    try:
        if network is not None:
            _load(network, of_network, is_own=source is None)
        if isinstance(loss, nn.Module) and of_loss:
            _load(loss, of_loss, is_own=source is None)
    except RuntimeError as error:
        raise InputError(
            f"{source} does not fit the run's experiment.toml or the model given: {error}"
        ) from None


def as_inputs(images: Tensor, network: nn.Module, plan: Training) -> Tensor:
    """On the run's device, and at the precision of the network's weights."""
    dtypes = (each.dtype for each in network.parameters() if each.is_floating_point())
    return images.to(plan.device, next(dtypes, None) if images.is_floating_point() else None)


def scoring_batch(network: nn.Module, images: Tensor, plan: Training) -> int:
    """How many images are scored at once. On a processor each batch would queue, and pay a fee."""
    if not any(each.sends_rounds or each.bills_seconds for each in backends_of(network)):
        return plan.test_batch_size or plan.batch_size
    fitting = _VALUES_IN_A_JOB // math.prod(images.shape[1:])
    return plan.test_batch_size or max(plan.batch_size, fitting)


def convolutions_of(network: nn.Module) -> dict[str, QuantumLayer]:
    layers = quantum_layers(network)
    return {name: layer for name, layer in layers.items() if isinstance(layer, QuantumConv)}


def backends_of(network: nn.Module) -> list[Backend]:
    """Those that a network's results come from."""
    layers = quantum_layers(network).values()
    return [layer.backend for layer in layers if layer.settings.has_effects]


def backend_names(network: nn.Module) -> str:
    devices = [*backends_of(network), *(qnode.device for _, _, qnode in own_qnodes(network))]
    return ", ".join(dict.fromkeys(each.name for each in devices)) or "classical"


def bills_seconds(network: nn.Module) -> bool:
    return any(backend.bills_seconds for backend in backends_of(network))


def _checked(experiment: Experiment) -> nn.Module:
    model: nn.Module = experiment.model
    if any(map(nn.parameter.is_lazy, (*model.parameters(), *model.buffers()))):
        raise InputError("The model has lazy layers with no weights yet. Call it on a batch first.")
    if experiment.training.init != "torch":
        raise InputError("training.init is for listed layers. Initialise your model yourself.")
    if experiment.head != "dense":
        raise InputError("head is for listed layers. End your model with a head of its own.")
    return model


def _set_up(network: nn.Module, experiment: Experiment) -> nn.Module:
    """A user's layers keep their settings, but for those that the experiment names."""
    plan, options = experiment.training, {}
    if experiment.model is not None:
        options = experiment.quantum.options
        if "backend" in experiment.model_fields_set:
            options["backend"] = experiment.load_backend(experiment.backend)
    layers = quantum_layers(network)
    for path in experiment.chosen.keys() - layers.keys():
        raise InputError(f"chosen.{path} is no quantum layer. Remove [chosen] to choose again.")
    for path, layer in layers.items():
        layer.configure(**layer.settings.applicable(options))
        if path in experiment.chosen:
            given = {*layer.settings.given, *alternatives_to(layer.settings.given)}
            left = {k: v for k, v in experiment.chosen[path].options.items() if k not in given}
            layer.configure(**layer.settings.applicable(left))
        if plan.freeze_kernels and isinstance(layer, QuantumConv):
            layer.requires_grad_(False)
    if plan.mode == "classical" and not backends_of(network):
        make_exact(network)  # This reaches PennyLane's own layers too.
    if plan.device.partition(":")[0] == "mps" and backends_of(network):
        raise InputError(
            'training.device cannot be "mps": shots are counted in float64, which Apple\'s GPUs '
            'lack. Use "cpu".'
        )
    try:
        torch.zeros(1, device=plan.device).item()
        return network.to(plan.device)
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"training.device must be a torch device that is here: {error}") from None


def _load(holder: nn.Module, state: dict[str, Tensor], is_own: bool) -> None:
    """A buffer comes as it was stored: a module may make or resize one as it runs."""
    device, present = next(holder.parameters(), torch.empty(0)).device, holder.state_dict()
    for path, module in holder.named_modules():
        for name, buffer in list(module._buffers.items()):
            key = f"{path}.{name}" if path else name
            if key in state and (buffer is None or buffer.shape != state[key].shape):
                setattr(module, name, state[key].to(device, copy=True))
            elif is_own and key in present and key not in state:
                setattr(module, name, None)
    holder.load_state_dict(state)
