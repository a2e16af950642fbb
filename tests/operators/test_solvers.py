import pytest
import torch

from mocoexp.operators.solvers import (
    Term,
    conjugate_gradient,
    largest_eigenvalue,
    prox_of_sum,
    soft_threshold,
)


def systems(dtype=torch.complex128, n=6):
    generator = torch.Generator().manual_seed(0)
    roots = torch.randn(3, n, n, dtype=dtype, generator=generator)
    matrices = roots @ roots.mH + torch.eye(n)
    return matrices, torch.randn(3, n, dtype=dtype, generator=generator)


def times(matrices):
    return lambda x: (matrices @ x[..., None])[..., 0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_each_item_is_solved_in_as_many_steps_as_it_has_unknowns(dtype):
    matrices, right = systems(dtype)
    exact = torch.linalg.solve(matrices, right)
    torch.testing.assert_close(conjugate_gradient(times(matrices), right, None, 6), exact)
    torch.testing.assert_close(conjugate_gradient(times(matrices), right, right, 6), exact)


def test_converged_and_empty_items_stay_finite_with_their_gradients():
    right = torch.tensor([[0.0, 0.0], [1.0, 2.0]], requires_grad=True)
    solution = conjugate_gradient(lambda x: 2 * x, right, iterations=30)
    solution.sum().backward()
    torch.testing.assert_close(solution, right / 2)
    assert right.grad.isfinite().all()


def test_gradients_reach_the_right_side_and_the_operator():
    matrices, right = systems(n=4)

    def solve(right, damping):
        return conjugate_gradient(lambda x: times(matrices)(x) + damping * x, right, None, 3)

    damping = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solve, (right.requires_grad_(), damping))


def test_largest_eigenvalue():
    matrices, start = systems()
    exact = torch.linalg.eigvalsh(matrices)[:, -1]
    torch.testing.assert_close(largest_eigenvalue(times(matrices), start), exact)
    assert largest_eigenvalue(lambda x: 3 * x, start).tolist() == pytest.approx([3] * 3)


def test_soft_threshold_keeps_the_phase():
    values = torch.tensor([3 + 4j, 0.1j, 0])
    torch.testing.assert_close(soft_threshold(values, 1), torch.tensor([2.4 + 3.2j, 0, 0]))


def test_prox_of_sum_solves_the_fused_lasso():
    difference = torch.tensor([[-1.0, 1, 0], [0, -1, 1]])
    terms = [
        Term(soft_threshold, lambda x: difference @ x, lambda p: difference.T @ p, 4),
        Term(lambda z, step: soft_threshold(z, step / 2)),
    ]
    duals = [torch.zeros(2), torch.zeros(3)]
    found = prox_of_sum(torch.tensor([0.0, 0, 6]), terms, duals, 2.0, sweeps=200)
    # Total variation alone gives (1, 1, 4), which the second term then shrinks by 1.
    torch.testing.assert_close(found, torch.tensor([0.0, 0, 3]), atol=1e-4, rtol=0)
