"""Fault-tolerant gate counts, from ``pennylane.estimator``."""

from typing import Any, NamedTuple

from qcnn_pl.precision import amplitude_queries, register_size


class Gates(NamedTuple):
    toffoli: float
    t: float


def estimation_gates(
    patches: int, kernels: int, dimension: int, bits: int, epsilon: float, unit_cost_qram: bool
) -> Gates:
    """One run of amplitude estimation over all patches and kernels in superposition.

    A unit-cost query counts as one Toffoli gate. Without QRAM, a query prepares both matrices
    from lookup tables, with angles precise enough that all queries together stay within ε.
    """
    from pennylane import estimator

    data_wires, queries = register_size(dimension), amplitude_queries(bits)
    parts = [
        (2**bits - 1, _count(estimator.MultiControlledX(data_wires + 1, data_wires))),
        (1, _count(estimator.QFT(bits))),
    ]
    if unit_cost_qram:
        parts.append((queries, Gates(1, 0)))
    else:
        for rows in (patches, kernels):
            loader = estimator.QROMStatePreparation(
                register_size(rows) + data_wires, epsilon / queries
            )
            parts.append((queries, _count(loader)))
    return Gates(*(sum(times * gates[kind] for times, gates in parts) for kind in range(2)))


def _count(operator: Any) -> Gates:
    from pennylane import estimator

    counts = estimator.estimate(operator).gate_counts
    return Gates(counts.get("Toffoli", 0), counts.get("T", 0))
