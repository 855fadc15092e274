import botorch.optim
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.generation.gen import gen_candidates_scipy
from botorch.models import SingleTaskGP
from helpers import close, cube, data, linear, log_ei, nearest_to, reported, starts, tensor

from botorch_dbe import gen_candidates_decoupled, record
from botorch_dbe.errors import SearchWarning


@pytest.mark.parametrize("constraints", [None, [linear([0, 1], [-1.0, -1.0], -0.6)]])
def test_as_botorchs_hook(constraints):
    arguments = {
        "inequality_constraints": constraints,
        "options": {"n_burnin": 50, "n_thinning": 2},
    }
    _, theirs = botorch.optim.optimize_acqf(log_ei(), cube(3), 1, 4, 32, **arguments)
    torch.manual_seed(0)
    with record() as reports:
        _, ours = botorch.optim.optimize_acqf(
            log_ei(), cube(3), 1, 4, 32, gen_candidates=gen_candidates_decoupled, **arguments
        )
    close(ours, theirs, atol=1e-4)
    assert [report.evaluator for report in reports] == ["fused"]


@pytest.mark.parametrize("shape", [(3, 2, 2), (2, 2)])
@pytest.mark.parametrize("bounds", [{}, {"lower_bounds": 0.0, "upper_bounds": tensor([1.0, 1.0])}])
def test_gen_candidates_alone(shape, bounds):
    arguments = (starts(*shape), nearest_to(0.5, 1.5))
    ours, theirs = (
        f(*arguments, **bounds) for f in (gen_candidates_decoupled, gen_candidates_scipy)
    )
    close(ours[0], theirs[0])
    close(ours[1], theirs[1].reshape(-1))


def test_our_own_hook_in_our_own_optimizer_keeps_one_active_set():
    *_, report = reported(
        log_ei(), cube(3), gen_candidates=gen_candidates_decoupled, options={"batch_limit": 2}
    )
    assert report.batch_sizes[0] == 4


def test_a_batched_model_runs_lean_and_ends_where_autograd_does():
    X, Y = data(m=3)
    model = SingleTaskGP(X.expand(3, -1, -1), Y.T[..., None])
    acqf, found = UpperConfidenceBound(model, 2.0), {}
    for evaluator in ("auto", "autograd"):
        with record() as reports:
            options = {"evaluator": evaluator}
            result = gen_candidates_decoupled(starts(2, 3, 1, 3), acqf, 0.0, 1.0, options=options)
        found[reports[0].evaluator] = result
    torch.testing.assert_close(found["lean"], found["autograd"], atol=1e-5, rtol=0)


def test_a_batched_model_with_one_start_for_all_members():
    X, Y = data(m=3)
    acqf = UpperConfidenceBound(SingleTaskGP(X.expand(3, -1, -1), Y.T[..., None]), 2.0)
    ours, theirs = (
        f(starts(1, 3), acqf, 0.0, 1.0, use_parallel_mode=False)
        for f in (gen_candidates_decoupled, gen_candidates_scipy)
    )
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_a_batched_model_gets_the_usual_check(monkeypatch):
    X, Y = data(m=3)
    model = SingleTaskGP(X.expand(3, -1, -1), Y.T[..., None])

    def off_by_one_on_a_proxy(self, X):
        return self.model.posterior(X).mean[..., 0, 0] + (type(self.model) is SingleTaskGP)

    monkeypatch.setattr(UpperConfidenceBound, "forward", off_by_one_on_a_proxy)
    with record() as reports, pytest.warns(SearchWarning, match="lean evaluator gave"):
        gen_candidates_decoupled(starts(2, 3, 1, 3), UpperConfidenceBound(model, 2.0), 0.0, 1.0)
    assert reports[0].evaluator == "autograd"
