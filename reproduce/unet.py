"""Train a small U-Net to denoise 8×8 digits, classically and with estimated, centred products."""

from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import qcnn_pl as qc
from qcnn_pl.core.tables import csv_text
from qcnn_pl.formats.storage import write_bytes

NOISE, STEPS, BATCH, SEEDS, TEST_IMAGES = 0.4, 400, 32, (0, 1, 2), 400
OPTIONS = {"signed": True, "cap": None, "sigma": None, "backend": "emulator"}
ESTIMATED = {"product": "estimator", "centre": True}
#: The shots for each pixel, and for each entry of a gradient.
SHOTS = (100, 1000)


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.down = nn.Conv2d(1, 8, 3, padding=1), nn.Conv2d(8, 16, 3, 2, padding=1)
        self.up, self.last = nn.ConvTranspose2d(16, 8, 2, 2), nn.Conv2d(16, 1, 1)

    def forward(self, images: Tensor) -> Tensor:
        fine = self.first(images).relu()
        coarse = self.up(self.down(fine).relu()).relu()
        return self.last(torch.cat([fine, coarse], dim=1))


def noisy(images: Tensor) -> Tensor:
    return images + NOISE * torch.randn_like(images)


def error(found: Tensor, clean: Tensor) -> float:
    return round(float((found - clean).square().mean().sqrt()), 4)


def train(model: nn.Module, images: Tensor) -> None:
    optimiser = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], lr=0.01)
    for _ in range(STEPS):
        clean = images[torch.randint(len(images), (BATCH,))]
        optimiser.zero_grad()
        nn.functional.mse_loss(model(noisy(clean)), clean).backward()
        optimiser.step()


def networks() -> dict[str, nn.Module]:
    """All of them start from the same weights."""
    classical, frozen = UNet(), UNet()
    frozen.load_state_dict(classical.state_dict())
    frozen.requires_grad_(False).last.requires_grad_()
    quantum = {
        f"Quantum, {shots:,} shots": qc.convert(
            classical, shots=shots, gradient_shots=shots, **OPTIONS, **ESTIMATED
        )
        for shots in SHOTS
    }
    assert not any(model.left_classical for model in quantum.values())
    return {"Classical": classical, "Classical, last layer only": frozen, **quantum}


def main() -> None:
    digits = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 16
    training, clean = digits[:-TEST_IMAGES], digits[-TEST_IMAGES:]
    rows = []
    for seed in SEEDS:
        torch.manual_seed(seed)
        given = noisy(clean)
        for name, model in networks().items():
            with qc.track(model) as ledger:
                train(model, training)
                with torch.no_grad():
                    errors = {"input_rmse": error(given, clean), "rmse": error(model(given), clean)}
            counts = {"shots": ledger.shots, "two_qubit_gates": ledger.two_qubit_gates}
            rows.append({"network": name, "seed": seed, **errors, **counts, "wires": ledger.wires})
            print(rows[-1], flush=True)
    write_bytes(Path(__file__).parent / "results/unet.csv", csv_text(rows).encode())


if __name__ == "__main__":
    main()
