import pytest
import torch

from qcnn_pl.core import tensors
from qcnn_pl.core.convolution import Convolution
from qcnn_pl.core.geometry import Geometry
from qcnn_pl.estimators.matrix import spectral_norms


@pytest.mark.parametrize("shape", [(3, 5, 7), (4, 5000, 1), (5, 9, 700)])
def test_sums_of_squares_do_not_overflow_float32(shape):
    values = 1e30 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(tensors.sum_squares(values), values.double().norm(dim=1) ** 2)


@pytest.mark.parametrize("patches", [3, 2000])
def test_a_zero_vector_gives_zero_whatever_its_cosine(patches):
    torch.manual_seed(0)
    cosines = torch.rand(2, 2, 3, patches, dtype=torch.float64)
    images, weight = torch.rand(2, 2, patches), torch.rand(6, 1, 1)
    images[1, 0, 2] = weight[4] = 0
    pairs = Convolution(images, weight, Geometry.of(torch.nn.Conv1d(2, 6, 1, groups=2)))
    expected = torch.einsum("igkp,igp,gk->igkp", cosines.float(), images, weight.view(2, 3))
    cosines[expected == 0] = torch.nan
    torch.testing.assert_close(pairs.products(cosines), expected)


def test_a_remembered_spectral_norm_follows_the_weights():
    weight = torch.randn(1, 64, 300, generator=torch.Generator().manual_seed(0))

    def check():
        lengths = weight.double().norm(dim=2)
        true = torch.linalg.matrix_norm(weight / lengths[..., None], ord=2)
        torch.testing.assert_close(spectral_norms(weight, lengths), true)

    check()
    check()
    weight.data.abs_()  # This changes no kernel's norm, and not the tensor's version.
    check()
    weight.data[0, 0, 0] += 1e-3
    check()
