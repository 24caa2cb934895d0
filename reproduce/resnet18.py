"""Run timm's pretrained ResNet-18 with all 20 convolutions quantum, at several budgets of shots.

The folder holds 224×224 pictures. Every eighth is used to plan the shots, and the rest are scored.
It needs timm, downloads the weights from Hugging Face, and continues where it stopped:
delete results/resnet18.csv to measure it again.
"""

import argparse
import csv
import time
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from PIL import Image
from torch import Tensor, nn

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.formats.storage import write_bytes

RESULTS = Path(__file__).parent / "results"
OPTIONS = {"backend": "emulator", "signed": True, "cap": None, "sigma": None, "centre": True}
#: Each estimator, with its shots for a picture or else its ε, and its seeds.
CELLS = [
    ("hadamard", "2e+10", (0, 1, 2)),
    ("hadamard", "5e+10", (0, 1, 2)),
    ("matrix", "5e+08", (0, 1, 2)),
    ("matrix", "2e+09", (0, 1, 2)),
    ("amplitude", "0.007", (0, 1, 2)),
]
CIRCUIT_BUDGET = "2e+09"
Row = dict[str, Any]


def pictures(folder: Path, config: dict[str, Any]) -> Tensor:
    arrays = [np.asarray(Image.open(file).convert("RGB")) for file in sorted(folder.glob("*.jpg"))]
    if not arrays:
        raise SystemExit(f"{folder} holds no .jpg file.")
    scaled = torch.from_numpy(np.stack(arrays)) / 255
    normalised = (scaled - torch.tensor(config["mean"])) / torch.tensor(config["std"])
    return normalised.permute(0, 3, 1, 2).contiguous()


def converted(model: nn.Module, samples: Tensor, estimator: str, precision: str) -> nn.Module:
    if estimator == "amplitude":
        return qc.convert(model, estimator=estimator, epsilon=float(precision), **OPTIONS)
    quantum = qc.convert(model, estimator=estimator, allocation="norm", **OPTIONS)
    assert not quantum.left_classical
    return qc.plan(quantum, samples, shots_per_input=float(precision), repeats=1).apply(quantum)


@torch.no_grad()
def logits(model: nn.Module, images: Tensor) -> Tensor:
    return torch.cat([model(batch) for batch in images.split(4)])


def score(quantum: nn.Module, images: Tensor, exact: Tensor, seed: int) -> Row:
    """A margin is the gap between the logits of the classical model's first two labels."""
    torch.manual_seed(seed)
    started = time.process_time()
    with qc.track(quantum) as ledger:
        found = logits(quantum, images)
    missed = (found.argmax(dim=1) != exact.argmax(dim=1)).nonzero()[:, 0]
    margins, top_two = exact.topk(2).values.diff().neg()[:, 0], exact.topk(2).indices
    errors = found.gather(1, top_two).diff().neg()[:, 0] - margins
    counts = ("circuits", "shots", "queries", "two_qubit_gates")
    return {
        "seed": seed,
        "images": len(images),
        "agreement": round(1 - len(missed) / len(images), 4),
        "margin_error": round(float(errors.square().mean().sqrt()), 3),
        "margins_below_1": int((margins < 1).sum()),
        **{name: getattr(ledger, name) // len(images) for name in counts},
        "wires": ledger.wires,
        "cpu_seconds": round((time.process_time() - started) / len(images), 1),
        "missed": " ".join(map(str, missed.tolist())),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of pictures")
    parser.add_argument("--circuits", action="store_true", help="run one picture on qcnn.qubit")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    images = pictures(arguments.folder, model.pretrained_cfg)
    is_sample = torch.arange(len(images)) % 8 == 0
    samples, scored = images[is_sample], images[~is_sample]

    if arguments.circuits:
        quantum = converted(model, samples, "matrix", CIRCUIT_BUDGET)
        quantum = qc.convert(quantum, backend=qc.load_backend("qcnn.qubit"))
        row = score(quantum, scored[:1], logits(model, scored[:1]), seed=0)
        write_bytes(RESULTS / "resnet18-circuits.csv", csv_text([row]).encode())
        return

    file, exact = RESULTS / "resnet18.csv", logits(model, scored)
    rows = list(csv.DictReader(file.read_text().splitlines())) if file.exists() else []
    for estimator, precision, seeds in CELLS:
        cell = {"estimator": estimator, "precision": precision}
        done = [int(row["seed"]) for row in rows if cell.items() <= row.items()]
        if left := [seed for seed in seeds if seed not in done]:
            quantum = converted(model, samples, estimator, precision)
        for seed in left:
            rows.append(cell | score(quantum, scored, exact, seed))
            print(rows[-1], flush=True)
            write_bytes(file, csv_text(rows).encode())


if __name__ == "__main__":
    main()
