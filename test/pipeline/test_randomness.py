"""A call with `options["seed"]`, beside a thread that draws from torch's global generator."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogExpectedImprovement
from botorch.sampling import IIDNormalSampler
from helpers import F64, Function, bumpy, cube, data, gp, log_ei, optimize


def noisy(noise):
    return Function(lambda X: bumpy()(X) + 1e-3 * noise(torch.ones(len(X), dtype=F64)))


CASES = {
    "no sampler yet": (lambda: qLogExpectedImprovement(gp(*data()), 0.3), {}),
    "a sampler with the global seed": (
        lambda: qLogExpectedImprovement(gp(*data()), 0.3, IIDNormalSampler(torch.Size([8]), 0)),
        {},
    ),
    "one-shot": (lambda: qKnowledgeGradient(gp(*data()), 2), {}),
    "noise": (lambda: noisy(torch.randn_like), {}),
    "dropout": (lambda: noisy(torch.nn.Dropout()), {}),
    "generator": (log_ei, {"generator": lambda n, q, seed: torch.rand(n, q, 3, dtype=F64)}),
}


def answer(name, **options):
    make, arguments = CASES[name]
    options |= {"seed": 7, "maxiter": 2, "num_inner_restarts": 2, "raw_inner_samples": 8}
    torch.manual_seed(0)
    acqf = make()
    state = torch.manual_seed(0).get_state()
    found = optimize(acqf, cube(3), 1, 2, 8, options=options, **arguments)
    return found, torch.get_rng_state().equal(state)


@pytest.mark.filterwarnings("ignore:No restart")
@pytest.mark.parametrize("name", CASES)
def test_another_thread_changes_no_answer(name, monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        beside, untouched = answer(name)
        assert untouched
        disturbed, _ = answer(name, callback=lambda x: pool.submit(torch.rand, 3).result())
    monkeypatch.setattr("threading.active_count", lambda: 1)  # Test runners have threads too.
    alone, untouched = answer(name)
    assert untouched
    torch.testing.assert_close([beside, disturbed], [alone, alone], atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore:No restart")
def test_another_thread_sees_no_repeats():
    with ThreadPoolExecutor(1) as pool:

        def draw(*_):
            drawn.extend(pool.submit(torch.rand, 3, dtype=F64).result().tolist())

        def generator(n, q, seed):
            draw()
            return torch.rand(n, q, 3, dtype=F64)

        drawn = []
        for _ in range(2):
            draw()
            options = {"seed": 7, "maxiter": 2, "callback": draw}
            optimize(noisy(torch.randn_like), cube(3), options=options, generator=generator)
    assert len(set(drawn)) == len(drawn) > 12
