"""`solve` at its defaults on small networks, where the leader's cost is far from quadratic."""

import pytest
import torch
import torch.nn.functional as F

from benchmarks.solving.classifiers import PROBLEMS
from torch_stackelberg import solve

from ..quadratic import Point


@pytest.mark.parametrize("name", ["wine", "circles"])
def test_it_converges_and_never_runs_away(name):
    solution = solve(*PROBLEMS[name].build(), loss_fn=F.cross_entropy, tol=1e-2)
    losses = [record["val_loss"] for record in solution.history]
    assert solution.converged
    assert max(losses) < 1.5 * losses[0]
    assert solution.val_loss < 0.1 * losses[0]


def test_a_descent_shortens_the_default_step_where_the_controls_lead_to_a_sharper_loss():
    """The curvature is 1 around the start, and up to 13 where the leader wants to be."""

    def loss(model, batch):
        theta = model.theta
        return (
            (theta - 2).square().sum() if batch["is_val"] else (theta**2 / 2 + theta**4 / 4).sum()
        )

    data = [{"is_val": False}], [{"is_val": True}]
    options = {"algorithm": "augmented", "target": 0.01, "tol": 1e-3}
    solution = solve(Point([0.01, 0.3]), *data, batch_loss=loss, **options)
    assert solution.converged
    curvature = 1 + 3 * torch.max(solution.trajectory[:-1] ** 2)
    assert curvature * solution.horizon / solution.steps < 2
