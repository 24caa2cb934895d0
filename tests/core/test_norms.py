import pytest
import torch

from qcnn_pl.core import tensors


@pytest.mark.parametrize("shape", [(3, 5, 7), (4, 5000, 1), (5, 9, 700)])
def test_sums_of_squares_do_not_overflow_float32(shape):
    values = 1e30 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(tensors.sum_squares(values), values.double().norm(dim=1) ** 2)


@pytest.mark.parametrize("patches", [3, 2000])
def test_a_zero_vector_gives_zero_whatever_its_cosine(patches):
    torch.manual_seed(0)
    cosines = torch.rand(2, 2, 3, patches, dtype=torch.float64)
    patch_norms, kernel_norms = torch.rand(2, 2, patches).double(), torch.rand(2, 3).double()
    patch_norms[1, 0, 2] = kernel_norms[1, 1] = 0
    expected = torch.einsum("igkp,igp,gk->igkp", cosines, patch_norms, kernel_norms).float()
    cosines[expected == 0] = torch.nan
    found = tensors.times_norms(cosines, patch_norms, kernel_norms, torch.float32)
    torch.testing.assert_close(found, expected)


def test_a_remembered_spectral_norm_follows_the_weights():
    weight = torch.randn(1, 64, 300, generator=torch.Generator().manual_seed(0))

    def check():
        lengths = weight.double().norm(dim=2)
        true = torch.linalg.matrix_norm(weight / lengths[..., None], ord=2)
        torch.testing.assert_close(tensors.spectral_norms(weight, lengths), true)

    check()
    check()
    weight.data.abs_()  # This changes no kernel's norm, and not the tensor's version.
    check()
    weight.data[0, 0, 0] += 1e-3
    check()
