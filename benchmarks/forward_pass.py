"""What broadcasting gains on default.qubit, and what qcnn.qubit gains over it. One thread."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
import torch
from threadpoolctl import threadpool_limits
from timing import best_seconds, hardware

import qcnn_pl as qc


def forward(images: torch.Tensor, kernels: int, size: int, **options: Any) -> Callable[[], object]:
    layer = qc.QuantumConv2d(1, kernels, size, **options).requires_grad_(False)
    return lambda: layer(images)


def one_call_per_pair(images: torch.Tensor, kernels: int, size: int) -> Callable[[], object]:
    """The obvious way: the same joint state and 100 shots, in a QNode call of its own each."""
    patches = torch.nn.functional.unfold(images, size).mT.flatten(0, 1).double().numpy()
    weights = np.random.default_rng(0).normal(size=(kernels, size**2))
    qnode = qml.QNode(
        qc.circuits.hadamard_test, qml.device("default.qubit", seed=0), shots=100, diff_method=None
    )
    return lambda: [qnode(patch, weight) for patch in patches for weight in weights]


def compare(
    title: str, slower: Callable[[], object], faster: Callable[[], object], rounds: int
) -> None:
    slow, fast = best_seconds({"slow": slower, "fast": faster}, rounds).values()
    print(
        f"| {title} | {slow / fast:,.2f}× | {1000 * slow:,.1f} ms | {1000 * fast:,.1f} ms |",
        flush=True,
    )


def main() -> None:
    threadpool_limits(1)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    # No pixel is zero, so every pair runs a circuit.
    digits, mnist = torch.rand(8, 1, 8, 8) + 0.1, torch.rand(4, 1, 28, 28) + 0.1
    print(f"{hardware()}\n\n| Comparison | Ratio | First | Second |\n|---|---|---|---|")
    compare(
        "One QNode call per pair, against the layer (100 shots)",
        one_call_per_pair(digits, 6, 3),
        forward(digits, 6, 3, shots=100),
        rounds=5,
    )
    for label, options, rounds in (
        ("100 shots", {"shots": 100}, 7),
        ("ε = 0.01", {"epsilon": 0.01}, 2),
    ):
        devices = [
            forward(mnist, 5, 7, backend=name, **options)
            for name in ("default.qubit", "qcnn.qubit")
        ]
        compare(f"`default.qubit` against `qcnn.qubit` ({label})", devices[0], devices[1], rounds)
    many, few = (forward(mnist, 5, 7, backend="qcnn.qubit", shots=shots) for shots in (10**6, 100))
    compare("10⁶ shots against 100, on `qcnn.qubit`", many, few, rounds=30)


if __name__ == "__main__":
    main()
