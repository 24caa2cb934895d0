"""The adaptation to ``qml.qnn.TorchLayer``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pennylane as qml
import torch
from torch.nn import Module

#: What ``qml.draw`` and ``qml.specs`` read from a layer, taking it for its QNode.
_QNODE_ATTRIBUTES = frozenset(
    {
        "_get_shots",
        "_shots",
        "compile_pipeline",
        "construct",
        "device",
        "diff_method",
        "execute_kwargs",
        "gradient_kwargs",
        "interface",
    }
)


class QNodeLayer(qml.qnn.TorchLayer):
    """A ``TorchLayer`` that behaves as a plain module, and makes its QNode on demand.

    ``TorchLayer`` fixes one QNode, sends attribute writes to it and keeps a second reference to
    each weight. None of that suits a layer whose circuit follows its settings.
    """

    def __init__(self) -> None:
        Module.__init__(self)

    def _make_qnode(self) -> qml.QNode:
        raise NotImplementedError

    def _forget_qnode(self) -> None:
        self.__dict__.pop("_qnode", None)

    @property
    def qnode(self) -> qml.QNode:
        """The inner-product QNode, ``qnode(inputs, weight)``, for a patch and a kernel.

        A device backend runs this circuit. On other backends it is only for drawing.
        """
        if "_qnode" not in self.__dict__:
            self.__dict__["_qnode"] = self._make_qnode()
        return self.__dict__["_qnode"]

    @property
    def qnode_weights(self) -> dict[str, torch.Tensor]:
        return {"weight": self.weight}

    @property
    def func(self) -> Callable[..., Any]:
        """The circuit of one patch against the first kernel, for ``qml.draw(layer)(patch)``."""
        return partial(_first_kernel, self.qnode.func, self.weight)

    def __getattr__(self, name: str) -> Any:
        if name in _QNODE_ATTRIBUTES:
            return getattr(self.qnode, name)
        return Module.__getattr__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_qnode"}

    __setattr__ = Module.__setattr__
    __repr__ = __str__ = Module.__repr__


def _first_kernel(circuit: Callable[..., Any], weight: torch.Tensor, patch: Any) -> Any:
    return circuit(torch.as_tensor(patch).flatten(), weight[0].flatten())
