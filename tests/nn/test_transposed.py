import random

import pytest
import torch
from torch import nn

import qcnn_pl as qc
from qcnn_pl.subroutines.settings import EFFECTS_OFF

pytestmark = pytest.mark.filterwarnings("ignore:This precision")


def random_layer(seed):
    """One of torch's layers with arguments drawn at random, an input and an ``output_size``."""
    draw = random.Random(seed)
    axes, groups = 1 + seed % 3, draw.choice([1, 2])

    def per_axis(low, high):
        return tuple(draw.randint(low, high) for _ in range(axes))

    stride, dilation = per_axis(1, 3), per_axis(1, 2)
    layer = getattr(nn, f"ConvTranspose{axes}d")(
        *(2 * groups, 3 * groups, per_axis(1, 3), stride, per_axis(0, 2)),
        output_padding=tuple(
            draw.randrange(max(pair)) for pair in zip(stride, dilation, strict=True)
        ),
        groups=groups,
        bias=seed % 4 > 0,
        dilation=dilation,
        dtype=torch.float64,
    )
    batch = [2] if seed % 5 else []
    inputs = torch.randn(*batch, 2 * groups, *per_axis(5, 6), dtype=torch.float64)
    if seed % 2:
        return layer, inputs, None
    sizes = zip(layer(inputs).shape[-axes:], layer.output_padding, stride, strict=True)
    return layer, inputs, [size - extra + draw.randrange(step) for size, extra, step in sizes]


def output_and_gradients(layer, inputs, output_size=None):
    inputs = inputs.clone().requires_grad_()
    output = layer(inputs, output_size=output_size)
    upstream = torch.arange(output.numel()).sin().view_as(output).to(output)
    return output, *torch.autograd.grad(output, [inputs, *layer.parameters()], upstream)


@pytest.mark.parametrize("seed", range(36))
def test_with_the_effects_off_it_equals_torch_and_so_does_the_way_back(seed):
    layer, inputs, size = random_layer(seed)
    quantum = qc.convert(layer, signed=True, **EFFECTS_OFF)
    assert type(quantum).__name__ == f"Quantum{type(layer).__name__}"
    torch.testing.assert_close(quantum.state_dict(), layer.state_dict(), rtol=0, atol=0)
    expected = output_and_gradients(layer, inputs, size)
    for copy in (quantum, qc.to_classical(quantum)):
        torch.testing.assert_close(output_and_gradients(copy, inputs, size), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"centre": True, "delta": 1e-3},
        {"estimator": "matrix", "delta": 1e-3, "product": "circuit"},
        pytest.param({"backend": "qcnn.qubit", "delta": 1e-3}, marks=pytest.mark.slow),
        {"product": "estimator", "gradient_shots": 10**8, "tile": 4},
    ],
    ids=str,
)
def test_through_many_shots_it_nears_torch(options):
    layer = nn.ConvTranspose2d(4, 2, (3, 2), 2, (1, 2), 1, groups=2)
    inputs = torch.randn(2, 4, 3, 3)
    quantum = qc.convert(layer, signed=True, **{"backend": "emulator", "shots": 10**8} | options)
    found, expected = (output_and_gradients(each, inputs)[:3] for each in (quantum, layer))
    for estimate, exact in zip(found, expected, strict=True):
        # An entry's error is about 1e-4 of its vectors' norms, or δ of the gradient's.
        assert 0 < (estimate - exact).norm() < 0.02 * exact.norm()


def test_a_padding_may_cut_off_more_than_the_input_has():
    layer, inputs = nn.ConvTranspose1d(1, 1, 1, 5, 2, output_padding=4), torch.ones(1, 1)
    quantum = qc.convert(layer, signed=True, product="estimator", backend="emulator")
    torch.testing.assert_close(*(output_and_gradients(each, inputs) for each in (quantum, layer)))


def test_the_input_gradient_is_read_without_the_zeros_between_its_pixels():
    layer = qc.QuantumConvTranspose1d(1, 1, 2, stride=4, signed=True, backend="emulator")
    with qc.track() as ledger:
        layer(torch.randn(1, 1, 8, requires_grad=True)).sum().backward()
    assert ledger.by_subroutine["input_gradient"].wires == 3 + 1


@pytest.mark.parametrize("seed", range(0, 36, 5))
def test_estimated_gradients_near_torchs_at_one_circuit_for_each_entry(seed):
    layer, inputs, size = random_layer(seed)
    options = {"backend": "emulator", "product": "estimator", "shots": 10**12}
    with qc.track() as ledger:
        found = output_and_gradients(qc.convert(layer, signed=True, **options), inputs, size)
    for estimate, exact in zip(found, output_and_gradients(layer, inputs, size), strict=True):
        assert (estimate - exact).norm() < 1e-3 * exact.norm()
    assert 0 < ledger.by_subroutine["input_gradient"].circuits <= inputs.numel()


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.norm = nn.ConvTranspose2d(4, 6, 3, 2, groups=2, bias=False), nn.BatchNorm2d(6)
        self.last = nn.ConvTranspose2d(6, 3, 2)
        self.norm.running_var.uniform_(0.2, 3)
        self.norm.running_mean.normal_()
        self.eval()

    def forward(self, maps):
        return self.last(self.norm(self.up(maps, output_size=[6, 6])).relu())


def test_a_decoder_is_folded_saved_priced_and_planned():
    model, maps = Decoder(), torch.randn(8, 4, 2, 2)
    quantum = qc.convert(model, data=maps, signed=True, backend="emulator", shots=100)
    assert (quantum.up.signed, quantum.last.signed) == (False, True)
    qc.save_converted(quantum, "decoder.safetensors")
    restored = qc.load_converted(Decoder(), "decoder.safetensors", **EFFECTS_OFF)
    classical = Decoder()
    classical.load_state_dict(quantum.state_dict())
    for copy in (restored, classical):
        torch.testing.assert_close(copy(maps), model(maps))

    estimate, plan = qc.estimate_cost(quantum, maps), qc.plan(quantum, maps, shots_per_input=1e7)
    assert [layer.classical_forward for layer in estimate.layers] == [4 * 4 * 27, 6 * 36 * 12]
    with qc.track(quantum) as ledger:
        quantum(maps)
    assert estimate.layers[0].forward.shots == ledger.by_layer["up"].shots
    with qc.track(plan.apply(quantum)) as ledger:
        quantum(maps)
    assert 0.6e7 < ledger.shots / 8 <= plan.shots_per_input <= 1e7


def test_it_is_made_as_torchs_layer_is():
    torch.manual_seed(3)
    layer = nn.ConvTranspose2d(2, 4, 3, 2, 1, 1, 2, True, 2)
    torch.manual_seed(3)
    quantum = qc.QuantumConvTranspose2d(2, 4, 3, 2, 1, 1, 2, True, 2, signed=True, **EFFECTS_OFF)
    inputs = torch.randn(2, 3, 3)
    torch.testing.assert_close(quantum(inputs), layer(inputs))
    assert "output_padding=(1, 1)" in repr(quantum)


@pytest.mark.parametrize(
    ("arguments", "size", "message"),
    [
        ({"output_padding": 1}, None, "below the stride"),
        ({"padding": "same"}, None, "padding"),
        ({"padding_mode": "reflect"}, None, "zeros"),
        ({"padding": 3}, None, "leaves no output"),
        ({"stride": 2}, [6], r"output_size does not fit.*from \[4\] to \[5\]"),
        ({"stride": 2}, [], "output_size must have 1"),
    ],
)
def test_bad_arguments_are_named(arguments, size, message):
    with pytest.raises(qc.InputError, match=message):
        qc.QuantumConvTranspose1d(1, 1, 2, **arguments)(torch.ones(1, 2), size)
