import subprocess
import sys

import pytest
import torch

from qcnn_pl.core.geometry import Geometry
from qcnn_pl.core.tensors import _switches, without_tf32


def test_tf32_stays_off_until_the_last_of_two_overlapping_calls_ends():
    name, off, owners = _switches()

    def switches():
        return [getattr(owner, name) for owner in owners]

    before = switches()
    first, second = (without_tf32(torch.device("cuda")) for _ in range(2))
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert switches() == [off] * len(owners) != before
    second.__exit__(None, None, None)
    assert switches() == before


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="needs torch 2.9")
def test_the_general_switch_still_reaches_the_others_afterwards():
    """It needs a fresh process, because torch.export pins the switches itself."""
    program = """
import torch
from qcnn_pl.core.tensors import without_tf32

with without_tf32(torch.device("cpu")), without_tf32(torch.device("cuda")):
    pass
for precision in ("ieee", "tf32"):
    torch.backends.fp32_precision = precision
    assert torch.backends.cudnn.conv.fp32_precision == precision
    assert torch.backends.cuda.matmul.fp32_precision == precision
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_a_convolution_on_the_gpu_keeps_all_of_float32():
    torch.manual_seed(0)
    conv, images = torch.nn.Conv2d(64, 64, 3).cuda(), torch.randn(8, 64, 32, 32, device="cuda")
    found = Geometry.of(conv).convolve(images, conv.weight)
    exact = torch.nn.functional.conv2d(images.double(), conv.weight.double())
    assert (found - exact).abs().max() < 5e-5
