"""Measure IBM's offline fakes: what packing saves, each remedy's error, and rival recipes.

It needs the ibm extra, and contacts no service. Each row is saved as soon as it is measured,
and a row that is there already is kept, so an interrupted run goes on where it stopped.
"""

import csv
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import torch

import qcnn_pl as qc
from qcnn_pl.backends.call import Call
from qcnn_pl.backends.emulation import quoted, stand_in
from qcnn_pl.backends.ibm.sampler import IbmSampler
from qcnn_pl.backends.mitigation import KnownPairs
from qcnn_pl.conformance.backend import imitate
from qcnn_pl.core.tables import csv_text
from qcnn_pl.estimators.hadamard import Hadamard, HadamardTest
from qcnn_pl.experiments import load_experiment
from qcnn_pl.experiments.costing import run_price
from qcnn_pl.experiments.networks.build import build_network
from qcnn_pl.experiments.training.sources import data_of
from qcnn_pl.formats.storage import write_bytes

HERE = Path(__file__).parent
DEVICE = "ibm.fake_guadalupe"
PAIRS, SHOTS = 100, 4000
METHODS: dict[str, dict[str, Any]] = {
    "raw": {},
    "calibrated, no twirls": {"mitigation": "calibrate", "twirls": 1},
    "calibrated": {"mitigation": "calibrate"},
    "calibrated, 32 twirls": {"mitigation": "calibrate", "twirls": 32},
    "extrapolated": {},
    "unary": {"loading": "unary"},
}
#: Changes to processor-digits. In a late one, a gradient shares the next forward pass's job.
RIVALS: dict[str, dict[str, Any]] = {
    "The preset": {},
    "As many shots in training as in the test": {"quantum.shots": 146, "training.test_shots": 146},
    "Late gradients": {"training.steps": 58},
    "Late gradients, with less momentum": {"training.steps": 58, "training.momentum": 0.6},
    "7×7 kernels": {
        "layers.1.kernel_size": 7,
        "quantum.shots": 30,
        "quantum.gradient_shots": 100,
        "training.test_shots": 200,
    },
    "8×8 kernels, which make a linear model": {
        "layers.1.kernel_size": 8,
        "quantum.shots": 170,
        "quantum.gradient_shots": 130,
        "training.test_shots": 940,
    },
    "A higher bill": {
        "training.batch_size": 64,
        "training.steps": 44,
        "quantum.shots": 96,
        "quantum.gradient_shots": 170,
        "training.test_shots": 700,
    },
}
Row = dict[str, Any]


def measure(table: str, key: Row, measurement: Callable[[], Row]) -> None:
    """Add a row to a CSV file, unless it has one with this key."""
    path = HERE / "results" / f"hardware-{table}.csv"
    rows = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
    if any(all(row[name] == str(value) for name, value in key.items()) for row in rows):
        return
    torch.manual_seed(0)
    found = {name: round(value, 4) for name, value in measurement().items()}
    rows.append(key | found)
    print(rows[-1], flush=True)
    write_bytes(path, csv_text(rows).encode())


def cosine_error(method: str, length: int) -> Row:
    device: Any = DEVICE
    if method == "extrapolated":
        folding = ([1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate)
        device = qml.noise.mitigate_with_zne(IbmSampler(DEVICE, seed=0), *folding)
    test = HadamardTest(KnownPairs(PAIRS, length, np.random.default_rng(length)), SHOTS)
    dry = stand_in(qc.load_backend(device, **METHODS[method]), billed=True)
    Call("quote", dry).run(test, "inner_product")
    with qc.track() as ledger:
        call = Call("error", qc.load_backend(device, **METHODS[method]))
        cosines = Hadamard().decode([test], [call.run(test, "inner_product")])
    return {
        "rms": float((cosines - test.pairs.exact()).square().mean().sqrt()),
        "dropped": ledger.by_subroutine.get("dropped", qc.Cost()).shots / ledger.shots,
        **vars(quoted([dry])),
    }


def packed_products(pack: bool) -> Row:
    patches, kernels = torch.randn(40, 49), torch.randn(3, 49)
    backend = qc.load_backend("ibm.fake_marrakesh", pack=pack)
    with qc.track() as ledger:
        found = qc.inner_product(patches, kernels, tile=4, shots=2000, backend=backend)
    cosine = torch.cosine_similarity(found.flatten(), (patches @ kernels.T).flatten(), dim=0)
    return {"seconds": ledger.processor_seconds, "cosine": float(cosine)}


def imitation(length: int) -> Row:
    (fit,) = imitate(qc.load_backend(DEVICE), [length], PAIRS, SHOTS).fits
    errors = {name: value for name, value in fit._asdict().items() if name != "response"}
    return fit.response.model_dump() | errors


@cache
def imitated_marrakesh() -> Any:
    (fit,) = imitate(qc.load_backend("ibm.fake_marrakesh", pack=True), [4], 200, SHOTS).fits
    return qc.load_backend("emulator", response=[fit.response.model_dump()])


@cache
def quoted_seconds(name: str) -> float:
    seconds = run_price("processor-digits", RIVALS[name]).to_dict()["processor_seconds"]
    return seconds - 2 * RIVALS[name]["training.steps"] if name.startswith("Late") else seconds


def rival(name: str, seed: int) -> Row:
    """Train on the fake's imitation, and score on validation images."""
    keys = {"backend": imitated_marrakesh(), "seed": seed, "data.validation_fraction": 0.25}
    experiment = load_experiment("processor-digits", RIVALS[name] | keys)
    plan, data = experiment.training, data_of(experiment)
    network = build_network(experiment, data.shape, data.outputs)
    (weight,) = network.parameters()
    optimizer = torch.optim.SGD(
        [weight], plan.learning_rate, plan.momentum, weight_decay=plan.weight_decay
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, plan.steps)
    torch.manual_seed(seed)
    epochs = torch.cat([torch.randperm(len(data.train_labels)) for _ in range(4)])
    waiting = torch.zeros_like(weight)
    for batch in epochs.split(plan.batch_size)[: plan.steps]:
        optimizer.zero_grad()
        outputs = network(data.train_images[batch])
        torch.nn.functional.cross_entropy(outputs, data.train_labels[batch]).backward()
        if name.startswith("Late"):
            weight.grad, waiting = waiting, weight.grad
        optimizer.step()
        schedule.step()
    network[0].shots = plan.test_shots
    is_right = network(data.validation_images[:]).argmax(dim=1) == data.validation_labels[:]
    return {"accuracy": float(is_right.float().mean()), "seconds": quoted_seconds(name)}


def main() -> None:
    for pack in (False, True):
        measure("packing", {"pack": pack}, partial(packed_products, pack))
    for name in RIVALS:
        for seed in range(20, 28):
            measure("rivals", {"name": name, "seed": seed}, partial(rival, name, seed))
    for length in (4, 9):
        measure("imitation", {"length": length}, partial(imitation, length))
        for method in METHODS:
            key = {"method": method, "length": length}
            measure("errors", key, partial(cosine_error, method, length))


if __name__ == "__main__":
    main()
