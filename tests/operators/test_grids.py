import pytest
import torch

from mocoexp.operators.grids import positions, resize_fourier, resize_linear, scaled_matrix


def wave(matrix, cycles):
    return torch.exp(2j * torch.pi * torch.tensordot(torch.tensor(cycles), positions(matrix), 1))


@pytest.mark.parametrize(("old", "new"), [((8, 9), (13, 12)), ((11, 10), (7, 8))])
def test_fourier_resizing_keeps_a_wave_in_place(old, new):
    torch.testing.assert_close(resize_fourier(wave(old, [2.0, -3.0]), new), wave(new, [2.0, -3.0]))


def test_reach_cuts_the_corners_of_kspace_only():
    inside, corner = wave((12, 12), [5.0, 0.0]), wave((12, 12), [5.0, 5.0])
    torch.testing.assert_close(resize_fourier(inside + corner, (12, 12), (6, 6)), inside)


def test_fourier_resizing_down_is_the_adjoint_of_resizing_up():
    generator = torch.Generator().manual_seed(0)
    small, large = (
        torch.randn(s, dtype=torch.cdouble, generator=generator) for s in [(5, 6), (8, 9)]
    )
    torch.testing.assert_close(
        (resize_fourier(small, (8, 9)).conj() * large).mean(),
        (small.conj() * resize_fourier(large, (5, 6))).mean(),
    )


def test_linear_resizing_keeps_positions_inside_the_grid():
    resized, wanted = resize_linear(positions((8, 7, 6)), (13, 10, 9)), positions((13, 10, 9))
    inner = (slice(None), *[slice(1, -2)] * 3)
    torch.testing.assert_close(resized[inner], wanted[inner])


def test_scaled_matrices():
    assert scaled_matrix((63, 47), 1) == (63, 47)
    assert scaled_matrix((64, 48, 5), 0.5) == (32, 24, 5)
    assert scaled_matrix((64, 48), 1.25) == (80, 60)
