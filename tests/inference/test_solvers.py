"""Each solver gives what plain linear algebra does."""

import pytest
import torch

from magmaclust_torch.core.solvers import DenseSolver

from ..support import close


@pytest.mark.parametrize("rank", [0, 3])
def test_a_dense_solver_with_or_without_a_term_of_low_rank(rank):
    generator = torch.Generator().manual_seed(0)
    factor, noise, root, columns = (
        torch.rand(1, 2, 6, *shape, generator=generator, dtype=torch.float64)
        for shape in ((6,), (), (rank,), (2,))
    )
    solver = DenseSolver(factor @ factor.mT, noise, None)
    solver = solver.plus_low_rank(root) if rank else solver
    matrix = factor @ factor.mT + noise.diag_embed() + root @ root.mT
    inverse, white, lower = matrix.inverse(), solver.whiten(columns), torch.linalg.cholesky(matrix)
    close(solver.log_det, matrix.logdet())
    close(solver.solve(columns), inverse @ columns)
    close(white.mT @ white, columns.mT @ inverse @ columns)
    close(solver.inverse_diagonal(), inverse.diagonal(0, -2, -1))
    errors, variances = solver.innovations(columns[..., 0])
    close(variances.sqrt(), lower.diagonal(0, -2, -1))
    close(errors / variances.sqrt(), (lower.inverse() @ columns)[..., 0])
