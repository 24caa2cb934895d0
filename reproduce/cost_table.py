"""Price the paper's network, with its authors' weights, for the table and plot of docs/cost.md."""

from pathlib import Path

from authors_weights import CAP, load

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.experiments.data import spread
from qcnn_pl.experiments.plots.style import print_style
from qcnn_pl.formats.storage import write_bytes

HERE = Path(__file__).parent


def main() -> None:
    model, data = load(__doc__)
    quantum = qc.convert(model, cap=CAP, epsilon=0.01, delta=0.01, sigma=0.5, backend="emulator")
    batch = spread(len(data.train_labels), 64)
    estimate = qc.estimate_cost(quantum, data.train_images[batch], data.train_labels[batch])
    print(estimate)
    (_, *columns), *table = estimate.table()
    rows = [dict(zip(["figure", *columns], row, strict=True)) for row in table]
    rows = [{name: "" if cell == "-" else cell for name, cell in row.items()} for row in rows]
    write_bytes(HERE / "results/cost.csv", csv_text(rows).encode())
    with print_style():
        estimate.plot().savefig(HERE.parent / "docs/figures/crossover.png", dpi=100)


if __name__ == "__main__":
    main()
