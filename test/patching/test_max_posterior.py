"""Thompson sampling on a list under `patch()` draws BoTorch's own samples."""

import warnings
from contextlib import nullcontext

import pytest
import torch
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling, MaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log
from gpytorch.kernels import RBFKernel
from gpytorch.means import ConstantMean
from helpers import close, data, gp, starts, tensor
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.warnings import NumericalWarning
from models import MODELS
from set_ups import Draw, random_model, scalarized

from botorch_dbe import patch, record
from botorch_dbe.adapters.models import posterior_samples
from botorch_dbe.errors import SearchWarning
from botorch_dbe.gp.posterior import point_lists

pytestmark = pytest.mark.same_as_botorch
X = starts(600, 3)


class Samples(MaxPosteriorSampling):
    def maximize_samples(self, X, samples, num_samples=1):
        return samples


def both(strategy, *args, **kwargs):
    """Our result, BoTorch's and our report. Both leave the generator in the same state."""
    results, states = [], []
    with record() as reports:
        for context in (patch, nullcontext):
            torch.manual_seed(3)
            with context():
                results.append(strategy(*args, **kwargs).detach())
            states.append(torch.get_rng_state())
    assert torch.equal(*states)
    (report,) = reports
    return *results, report


def compare(seed, name, m, noise, summed, batch):
    draw = Draw(seed, benign=True)
    model, _, Y = random_model(draw, name, m)
    transform = scalarized(draw, Y) if summed else None
    with pytest.MonkeyPatch.context() as small:
        small.setattr(posterior_samples, "MIN_POINTS", 1)
        small.setattr(point_lists, "_WIDTH", 4)
        ours, theirs, report = both(
            Samples(model, None, transform), draw.points(*batch, 11), 3, noise
        )
    close(ours, theirs, 1e-6)
    return report


@pytest.mark.parametrize("name", MODELS)
def test_each_model(name):
    report = compare(0, name, 1, False, False, ())
    unserved = ("SAAS", "SAAS with tasks", "MAP ensemble", "pairwise")
    assert (report.evaluator == "fused") == (name not in unserved), report.fallback_reason


@given(
    st.integers(0, 2**31),
    st.sampled_from([name for name in MODELS if name != "pairwise"]),
    st.integers(1, 2),
    st.booleans(),
    st.booleans(),
    st.sampled_from([(), (1,), (2,)]),
)
def test_random_set_ups(seed, name, m, noise, summed, batch):
    compare(seed, name, m, noise, summed, batch)


@pytest.mark.parametrize("replacement", [True, False])
def test_the_same_points(replacement):
    weights = tensor([1.0, -0.5])
    for keywords in (
        {"objective": LinearMCObjective(weights)},
        {"posterior_transform": ScalarizedPosteriorTransform(weights)},
    ):
        strategy = MaxPosteriorSampling(gp(*data(m=2), 0.1), replacement=replacement, **keywords)
        ours, theirs, report = both(strategy, X, num_samples=5)
        assert torch.equal(ours, theirs) and report.evaluator == "fused"


@pytest.mark.parametrize(("scale", "evaluator"), [(1.0, "fused"), (1e5, "autograd")])
def test_the_same_jitter(scale, evaluator):
    points, Y = data()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NumericalWarning)
        ours, theirs, report = both(Samples(gp(points, scale * Y, 1.0)), X, 2)
    messages = [str(one.message) for one in caught if one.category is NumericalWarning]
    assert report.evaluator == evaluator and messages[-1] == messages[len(messages) // 2 - 1]
    close(ours, theirs, 1e-5 * scale)


@pytest.mark.parametrize("shift", [0.0, 100.0], ids=["feasible", "infeasible"])
@pytest.mark.parametrize("together", [False, True])
def test_the_constrained_form(together, shift):
    points, Y = data(m=3)
    C = Y[:, 1:] + shift
    limits = [gp(points, c, 0.1) for c in C.split(1, -1)]
    limit = gp(points, C, 0.1) if together else ModelListGP(*limits)
    strategy = ConstrainedMaxPosteriorSampling(gp(points, Y[:, :1], 0.1), limit)
    ours, theirs, report = both(strategy, X, 4)
    assert torch.equal(ours, theirs) and report.evaluator == "fused"


def test_a_constraint_that_we_cannot_serve_draws_its_own_samples():
    points, Y = data()
    limit = SingleTaskGP(points, Y.exp(), outcome_transform=Log())
    ours, theirs, report = both(ConstrainedMaxPosteriorSampling(gp(points, Y, 0.1), limit), X, 4)
    assert torch.equal(ours, theirs) and "outcome transform" in report.fallback_reason


@pytest.mark.parametrize(
    ("dtype", "count", "noise", "reason"),
    [
        (torch.float32, 400, False, "float64"),
        (torch.float64, 50, False, "fewer than"),
        (torch.float64, 400, tensor([[0.1]]), "observation_noise"),
    ],
)
def test_what_is_left_to_botorch(dtype, count, noise, reason):
    ours, theirs, report = both(Samples(gp(*data(dtype=dtype))), X[:count].to(dtype), 2, noise)
    assert torch.equal(ours, theirs) and reason in report.fallback_reason


def test_a_model_that_is_not_what_it_seems(monkeypatch):
    posterior = SingleTaskGP.posterior
    monkeypatch.setattr(SingleTaskGP, "posterior", lambda self, X, **_: posterior(self, 1 - X))
    with pytest.warns(SearchWarning, match="differs"):
        ours, theirs, _ = both(Samples(gp(*data())), X[:400], 2)
    assert torch.equal(ours, theirs)


def test_a_candidate_that_is_not_finite_is_left_to_botorch():
    points = X[:400].clone()
    points[399, 0] = torch.nan
    ours, theirs, report = both(MaxPosteriorSampling(gp(*data())), points)
    torch.testing.assert_close(ours, theirs, equal_nan=True)
    assert "not finite" in report.fallback_reason


def test_gradients_reach_the_candidates_and_inference_mode_works():
    strategy, points = MaxPosteriorSampling(gp(*data(), 0.1)), X.clone().requires_grad_()
    with patch(), record() as reports:
        with torch.inference_mode():
            MaxPosteriorSampling(gp(*data(), 0.1))(X.clone())
        strategy(points, 2).sum().backward()
    assert points.grad.sum() == 6 and [one.evaluator for one in reports] == ["fused"] * 2


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("kind", ["kernel", "mean", "list", "constrained"])
def test_a_batch_shape_of_one_is_kept(kind, batch):
    points, Y = data()
    one = torch.Size([1])
    model = gp(points, Y, 0.1, covar_module=RBFKernel(batch_shape=one))
    if kind == "mean":
        model = gp(points, Y, 0.1, mean_module=ConstantMean(batch_shape=one))
    strategy = MaxPosteriorSampling(model)
    if kind == "list":
        strategy = MaxPosteriorSampling(
            ModelListGP(model, model), LinearMCObjective(tensor([1, 2]))
        )
    if kind == "constrained":
        strategy = ConstrainedMaxPosteriorSampling(model, ModelListGP(model, model))
    ours, theirs, report = both(strategy, starts(*batch, 400, 3), 2)
    assert ours.shape == (*(batch or one), 2, 3)
    assert torch.equal(ours, theirs) and report.evaluator == "fused"
