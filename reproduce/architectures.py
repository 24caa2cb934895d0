"""Convert architectures as other libraries build them, and check each copy.

It needs timm and transformers, and downloads the weights of two models from Hugging Face.
"""

from pathlib import Path

import timm
import torch
import transformers
from torch import Tensor, nn

import qcnn_pl as qc
from qcnn_pl.conversion.copies import exact_copy
from qcnn_pl.core.tables import csv_text
from qcnn_pl.formats.storage import write_bytes

OPTIONS = {"backend": "emulator", "cap": None, "sigma": None, "epsilon": 1e-4}


def untrained(name: str, images: Tensor) -> nn.Module:
    """Random weights, with running statistics from the images so that no signal dies out."""
    model = timm.create_model(name)
    torch.optim.swa_utils.update_bn([images], model)
    return model


def logits(model: nn.Module, images: Tensor) -> Tensor:
    outputs = model(images)
    return getattr(outputs, "logits", outputs)


@torch.no_grad()
def measure(model: nn.Module, images: Tensor) -> dict[str, object]:
    convolutions = [name for name, m in model.named_modules() if isinstance(m, nn.Conv2d)]
    by_default = qc.convert(model, **OPTIONS)
    whole = qc.convert(model, signed=True, dense=True, data=images, **OPTIONS)
    with qc.track(whole) as ledger:
        whole(images)
    expected = logits(model, images)
    difference = logits(exact_copy(whole), images) - expected
    return {
        "convolutions": len(convolutions),
        "by_default": len(convolutions) - len(by_default.left_classical),
        "ran_shots": len(ledger.by_layer.keys() & convolutions),
        "left": len(whole.left_classical),
        "quantum_share": round(whole.conversion_report.quantum_share, 4),
        "relative_error": f"{difference.norm() / expected.norm():.0e}",
    }


def main() -> None:
    torch.manual_seed(0)
    images = torch.randn(4, 3, 64, 64)
    resnet50 = transformers.ResNetForImageClassification.from_pretrained
    models = {
        "timm/resnet18.a1_in1k": timm.create_model("resnet18.a1_in1k", pretrained=True),
        "microsoft/resnet-50": resnet50("microsoft/resnet-50", use_kernels=False),
        "mobilenetv2_100": untrained("mobilenetv2_100", images),
        "efficientnet_b0": untrained("efficientnet_b0", images),
    }
    rows = []
    for name, model in models.items():
        rows.append({"model": name} | measure(model.eval(), images))
        print(rows[-1], flush=True)
    write_bytes(Path(__file__).parent / "results/architectures.csv", csv_text(rows).encode())


if __name__ == "__main__":
    main()
