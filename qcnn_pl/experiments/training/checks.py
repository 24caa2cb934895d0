"""What a run refuses before its first shot."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from qcnn_pl.compat.runs import earlier_defaults
from qcnn_pl.conversion.copies import borrowed, make_exact, own_qnodes, quantum_layers
from qcnn_pl.core.draws import seeded
from qcnn_pl.core.errors import InputError, QcnnError
from qcnn_pl.experiments.data import Dataset
from qcnn_pl.experiments.files.experiment import PRESETS, Experiment, load_experiment
from qcnn_pl.experiments.files.tables import QuantumTable
from qcnn_pl.experiments.networks.build import convolutions_of, network_in_training
from qcnn_pl.experiments.training.tasks import Task, task_of
from qcnn_pl.subroutines.settings import OPTIONS, idle_options

_NO_LAYER = "the network has no quantum layer. Leave it out, or use qc.convert on your model."


@contextmanager
def trainable(experiment: Experiment, data: Dataset) -> Iterator[Task]:
    """The task as training begins, with notes in its experiment for the user's model and loss."""
    # A note says how the user's object came, so it is taken before the object is borrowed.
    noted = experiment.with_notes()
    with network_in_training(experiment, data) as network:
        task = task_of(noted, network, data, experiment.training.loss)
        _check_trainable(task)
        yield task


def _check_trainable(task: Task) -> None:
    """Refuse a network, a loss and data that cannot be trained together."""
    plan, network, data = task.plan, task.network, task.data
    labels = data.validation_labels
    for key in ("keep_best", "patience", "validate_every"):
        if getattr(plan, key) and labels is None:
            raise InputError(
                f"training.{key} needs validation images, and these data have none. "
                "Hold some out with data.validation_fraction = 0.1."
            )
    needs_variety = plan.monitor in ("auc", "r2") and data.outputs
    if needs_variety and labels is not None and len(labels[:].unique(dim=0)) == 1:
        raise InputError(
            f"The validation images all have one label, so {plan.monitor!r} is undefined. "
            'Hold out more of them, or set training.monitor = "loss".'
        )
    if isinstance(plan.class_weights, list) and len(plan.class_weights) != len(data.classes):
        raise InputError(
            f"training.class_weights has {len(plan.class_weights)} numbers. Give one for each of "
            f'the {len(data.classes)} classes {data.classes[:20]}, or "balanced".'
        )
    if plan.max_seconds and own_qnodes(network):
        raise InputError("max_seconds cannot limit a QNode of your own. Give max_shots instead.")

    inputs, loss_of = task.typical_batch()
    with borrowed(task.trained), seeded(0):
        try:
            outputs = make_exact(network).train()(inputs)
        except QcnnError:
            raise
        except (RuntimeError, ValueError) as error:
            shape = list(inputs.shape)
            raise InputError(
                f"The network cannot take a batch of shape {shape}: {error}"
            ) from error
        loss = loss_of(outputs)
    if not any(each.requires_grad for each in network.parameters()):
        raise InputError("The network has no weights to train. Add a layer that is not frozen.")
    if not loss.requires_grad:
        raise InputError("loss gives no gradient. Compute it with torch's functions.")
    if _parameters_behind(loss) - _parameters_behind(outputs) - set(task.trained.parameters()):
        raise InputError(
            "loss uses weights that belong neither to it nor to the model, so they would not be "
            "trained. Make it a torch module that holds them, or call requires_grad_(False)."
        )


def refuse_idle_keys(task: Task, stored: Experiment | None) -> None:
    """Refuse the keys that have no effect, but for those that a preset or a stored run gave."""
    if stored is None and task.experiment.name in PRESETS:
        stored = load_experiment(task.experiment.name)
    values, inherited = task.experiment.dotted(), stored.dotted() if stored else {}
    if problems := [
        f"{key} has no effect: {reason}"
        for key, reason in _idle_keys(task)
        if values.get(key) != inherited.get(key)
    ]:
        raise InputError(" ".join(problems))


def _idle_keys(task: Task) -> Iterator[tuple[str, str]]:
    experiment, plan, layers = task.experiment, task.plan, quantum_layers(task.network).values()
    if plan.monitor != "loss" and not (plan.keep_best or plan.patience):
        yield "training.monitor", "set training.keep_best or training.patience too."
    if experiment.data.validation_limit and not task.size("validation"):
        yield "data.validation_limit", "there is no validation part. Set data.validation_fraction."
    if plan.freeze_kernels and not convolutions_of(task.network):
        yield "training.freeze_kernels", "the network has no quantum convolution. Leave it out."
    if plan.spectral_penalty and not layers:
        yield "training.spectral_penalty", _NO_LAYER
    if plan.mode == "classical":
        return
    if plan.test_shots and not any(layer.settings.estimates for layer in layers):
        yield "training.test_shots", "no layer estimates its products. Leave it out."
    for name, value in experiment.quantum.options.items():
        # A run folder writes every default out, those of earlier releases too.
        is_default = value in (OPTIONS[name].default, earlier_defaults({}).get(name))
        if not (is_default or any(each.settings.applicable({name: value}) for each in layers)):
            reasons = [idle_options(each.settings.given)[name] for each in layers]
            yield f"quantum.{name}", (*reasons, _NO_LAYER)[0]
    for number, table in enumerate(experiment.layers, start=1):
        if isinstance(table, QuantumTable):
            settings = table.settings(experiment.quantum)
            for name in sorted(table.options.keys() - settings.applicable(table.options).keys()):
                yield f"layers.{number}.{name}", idle_options(settings.given)[name]


def _parameters_behind(value: object) -> set[Tensor]:
    """The weights to which a gradient would flow from here."""
    waiting, nodes = [getattr(value, "grad_fn", None)], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in nodes:
            nodes.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    leaves = (getattr(node, "variable", None) for node in nodes)
    return {leaf for leaf in leaves if isinstance(leaf, nn.Parameter)}
