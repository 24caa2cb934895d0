"""How each estimator's error falls with its oracle queries, through circuits on qcnn.qubit."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import qcnn_pl as qc

ESTIMATORS: tuple[Any, ...] = ("hadamard", "l2_sampling", "mle", "amplitude")
#: One ε for each size of the phase register from 8 to 13 bits.
EPSILONS = [0.016 / 2**step for step in range(6)]


def main() -> None:
    torch.manual_seed(0)
    a, b = (
        torch.nn.functional.normalize(torch.randn(rows, 4, dtype=torch.float64))
        for rows in (40, 10)
    )
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axis = figure.subplots()
    for estimator in ESTIMATORS:
        queries, errors = [], []
        for epsilon in EPSILONS:
            with qc.track() as ledger:
                found = qc.inner_product(
                    a, b, backend="qcnn.qubit", estimator=estimator, epsilon=epsilon
                )
            queries.append(ledger.queries / found.numel())
            errors.append(float((found - a @ b.T).square().mean().sqrt()))
        slope = np.polyfit(np.log(queries), np.log(errors), 1)[0]
        print(f"{estimator}: slope {slope:.2f}")
        axis.loglog(queries, errors, "o-", label=f"{estimator}: slope {slope:.2f}")
    axis.set(
        xlabel="oracle queries per inner product", ylabel="root-mean-square error of the cosine"
    )
    axis.legend()
    figure.savefig(Path(__file__).parents[1] / "docs/figures/error-against-queries.png", dpi=110)


if __name__ == "__main__":
    main()
