"""CPU seconds of Ax's analyses and of predictions at many points, without and with `patch()`.

Usage: OMP_NUM_THREADS=1 python studies/predictions.py {points,fast,quality} [seed]

`quality` runs under the patch only, since Ax alone needs many gigabytes there.
"""

import logging
import resource
import sys
import warnings
from contextlib import nullcontext
from copy import deepcopy
from functools import partial
from statistics import median
from time import process_time

import numpy as np
import torch
from botorch.models import SingleTaskGP

from botorch_dbe import patch


def seconds(call, patched, repeats=1):
    times = []
    with patch() if patched else nullcontext():
        for _ in range(repeats):
            began = process_time()
            call()
            times.append(process_time() - began)
    return median(times)


def compare(name, call, repeats=1):
    ours, theirs = seconds(call, True, repeats), seconds(call, False, repeats)
    print(f"{name}: {theirs:.4f} s alone, {ours:.4f} s patched, {theirs / ours:.1f}x", flush=True)


@torch.no_grad()
def moments(model, X):
    posterior = model.train().posterior(X)  # Without caches, as after a fit.
    return posterior.mean, posterior.variance


def points():
    for n in (50, 300):
        X = torch.rand(n, 8, dtype=torch.float64)
        model = SingleTaskGP(X, X.sin().sum(-1, keepdim=True))
        for shape in ((10,), (2000,), (10_000,), (2000, 1), (10_000, 1)):
            X = torch.rand(*shape, 8, dtype=torch.float64)
            compare(f"n = {n}, X of {tuple(X.shape)}", partial(moments, model, X), 3)


def finished_client(method, seed):
    """45 trials of six floats and two string categories. The last comes from the model."""
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    floats = [RangeParameterConfig(f"x{i}", (0.0, 1.0), "float") for i in range(6)]
    choices = [ChoiceParameterConfig(name, list("abcd"), "str", is_ordered=False) for name in "uv"]
    client = Client(random_seed=seed)
    client.configure_experiment(floats + choices)
    client.configure_optimization("-loss")
    client.configure_generation_strategy(method, 44, seed)
    with patch():
        for _ in range(45):
            ((index, point),) = client.get_next_trials(1).items()
            x = np.array([point[one.name] for one in floats])
            loss = np.arange(1, 7) @ (x - 0.3) ** 2 + sum("abcd".index(point[c]) for c in "uv") / 2
            client.complete_trial(index, {"loss": float(loss)})
    return client


def analyses(method, seed):
    client = finished_client(method, seed)

    def analyse():
        cards = [one for card in client.compute_analyses(display=False) for one in card.flatten()]
        print(len(cards), "cards,", sum("Error" in type(one).__name__ for one in cards), "errors")

    if method == "fast":
        copies = iter([deepcopy(client) for _ in range(2)])
        compare("get_next_trials(4)", lambda: next(copies).get_next_trials(4))
        compare("get_best_parameterization", client.get_best_parameterization, 3)
        compare("compute_analyses", analyse)
    else:
        print(f"get_best_parameterization: {seconds(client.get_best_parameterization, True):.2f} s")
        print(f"compute_analyses: {seconds(analyse, True):.1f} s")
        print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    study, seed = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 0
    torch.manual_seed(seed)
    points() if study == "points" else analyses(study, seed)
