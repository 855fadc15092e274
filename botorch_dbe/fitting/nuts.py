"""The drop-in for `botorch.fit.fit_fully_bayesian_model_nuts`.

The model's `PyroModel` is translated into a compiled density, which our own sampler draws from.
BoTorch's own methods then load the draws into the model.
"""

from dataclasses import dataclass
from functools import partial
from inspect import signature
from operator import index
from time import perf_counter
from typing import Any

import numpy as np
from botorch.fit import fit_fully_bayesian_model_nuts
from torch import Tensor
from torch.nn import Module
from tqdm.auto import tqdm

from botorch_dbe.adapters.bayesian.pyro_models import translate
from botorch_dbe.adapters.bayesian.pyro_replay import postprocess
from botorch_dbe.adapters.guard import replaces
from botorch_dbe.adapters.module_state import restored_on_error
from botorch_dbe.adapters.recognition import with_fallback
from botorch_dbe.argument_checks import require_memory
from botorch_dbe.engine.nuts.chain import NoStart, effective_sample_size, find_start, run_chain
from botorch_dbe.engine.nuts.trajectory import Move, Point, Transition, transition
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.errors import Unsupported
from botorch_dbe.native import loops, say_once_if_missing
from botorch_dbe.runtime.blas_threads import single_blas_thread
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.private_draws import PrivateDraws

_DEEPEST = 62  # No trajectory gets so far, and the compiled sampler counts in 64 bits.
# BoTorch releases that sample with Pyro take no seed.
_BOTORCH_TAKES_SEED = "seed" in signature(fit_fully_bayesian_model_nuts).parameters


class NotFullyBayesianError(TypeError, AttributeError):
    """What is to be fitted has no `PyroModel`. BoTorch trips over the attribute."""


@dataclass(frozen=True)
class Samples:
    """The outcome of a fit.

    Attributes:
        values: The thinned draws, as `load_mcmc_samples` takes them.
        divergences: How many trajectories diverged after the warm-up.
        effective_sample_size: The least over the sampler's coordinates, before thinning.
        compiled: Whether the density and the sampler ran on the compiled loops.
    """

    values: dict[str, Tensor]
    divergences: int
    effective_sample_size: float
    compiled: bool


@replaces(fit_fully_bayesian_model_nuts, "fit")
def fit_fully_bayesian_model_nuts_fused(
    model: Any,
    max_tree_depth: int = 6,
    warmup_steps: int = 512,
    num_samples: int = 256,
    thinning: int = 16,
    disable_progbar: bool = False,
    jit_compile: bool = False,
    seed: int = 0,
) -> None:
    """Sample a model's hyperparameters. It replaces BoTorch's `fit_fully_bayesian_model_nuts`.

    It runs a chain of the same length on the same posterior, without JAX. A `PyroModel` with
    another density than BoTorch's goes to BoTorch's own fit, and `record()` tells why. After an
    error or Ctrl-C, the model is as it was.

    Args:
        model: A fully Bayesian GP, such as a `SaasFullyBayesianSingleTaskGP`.
        max_tree_depth: A trajectory has fewer than `2**max_tree_depth` steps.
        warmup_steps: The number of draws that tune the sampler, and are discarded.
        num_samples: The number of draws after the warm-up.
        thinning: The model keeps one draw in this many.
        disable_progbar: Show no progress bar.
        jit_compile: Without effect, as in BoTorch.
        seed: It fixes the draws. They are not those that BoTorch makes from the same seed.

    Returns:
        None. The model holds the draws, and is in eval mode.

    Example:
        >>> import torch
        >>> from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
        >>> from botorch_dbe import fit_fully_bayesian_model_nuts_fused
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X[:, :1].sin()
        >>> model = SaasFullyBayesianSingleTaskGP(X, (Y - Y.mean()) / Y.std())
        >>> fit_fully_bayesian_model_nuts_fused(model, disable_progbar=True)
        >>> model.num_mcmc_samples
        16
    """
    if not isinstance(model, Module) or not hasattr(model, "pyro_model"):
        raise NotFullyBayesianError(
            f"`model` is a {type(model).__name__}, which has no `pyro_model`. Pass a fully "
            "Bayesian model, such as a `SaasFullyBayesianSingleTaskGP`, or each member of a list."
        )
    if not isinstance(max_tree_depth, tuple):  # NumPyro takes a pair: in the warm-up, and after.
        max_tree_depth = _integer("max_tree_depth", max_tree_depth, least=1)
    settings: dict[str, Any] = {
        "max_tree_depth": max_tree_depth,
        "warmup_steps": _integer("warmup_steps", warmup_steps, least=0),
        "num_samples": _integer("num_samples", num_samples, least=1),
        "thinning": _integer("thinning", thinning, least=1),
        "disable_progbar": disable_progbar,
        "seed": _integer("seed", seed),
    }
    began = perf_counter()
    with restored_on_error(model):
        model.train()
        sample = partial(sample_posterior, model.pyro_model, **settings)
        # After a `MemoryError`, BoTorch's fit would need more.
        samples: Any = with_fallback("fused", sample, str, (MemoryError,))
        try:
            if isinstance(samples, str):
                _fit_by_botorch(model, jit_compile=jit_compile, **settings)
            else:
                _load(model, samples)
        finally:
            publish(_report(samples, perf_counter() - began))


def _integer(name: str, value: Any, least: int | None = None) -> int:
    try:
        number = index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, but is {value!r}.") from None
    if least is not None and number < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {number}.")
    return number


def _fit_by_botorch(model: Any, **settings: Any) -> None:
    if not _BOTORCH_TAKES_SEED:
        del settings["seed"]
    fit_fully_bayesian_model_nuts(model, **settings)


def _load(model: Any, samples: Samples) -> None:
    # A new task kernel draws values at random, which the samples then replace.
    with gpytorch_lock(), PrivateDraws():
        model.load_mcmc_samples(samples.values)
        model.eval()


def _report(samples: Samples | str, seconds: float) -> Report:
    """`samples` is the reason if BoTorch has fitted."""
    timings = {"fit": seconds}
    if isinstance(samples, str):
        return Report(kind="fit", evaluator="autograd", fallback_reason=samples, timings=timings)
    return Report(
        kind="fit",
        evaluator="fused",
        compiled=samples.compiled,
        timings=timings,
        divergences=samples.divergences,
        effective_sample_size=samples.effective_sample_size,
    )


def sample_posterior(
    pyro_model: Any,
    *,
    max_tree_depth: int | tuple[int, int],
    warmup_steps: int,
    num_samples: int,
    thinning: int,
    disable_progbar: bool,
    seed: int,
) -> Samples:
    """Run one chain, or raise `Unsupported`. It changes nothing in `pyro_model`."""
    if isinstance(max_tree_depth, tuple):
        raise Unsupported("`max_tree_depth` is a pair")
    rng = np.random.default_rng(seed % 2**64)
    with single_blas_thread, np.errstate(all="ignore"):
        posterior = translate(pyro_model)
        # The chain keeps every position. Its diagnostics hold the later ones in four more copies.
        counts = {"warmup_steps": warmup_steps, "num_samples": 5 * num_samples}
        largest = max(counts, key=counts.__getitem__)
        require_memory(largest, 8 * posterior.density.size * sum(counts.values()))
        say_once_if_missing()
        try:
            start = find_start(posterior.at, posterior.density.size, rng)
        except NoStart as error:
            raise Unsupported(str(error)) from None
        capsules = posterior.density.capsules
        step = partial(transition, posterior.at)
        if capsules:
            step = partial(compiled_transition, capsules[0])
        with tqdm(desc="NUTS", total=warmup_steps + num_samples, disable=disable_progbar) as bar:
            chain = run_chain(
                step,
                start,
                rng,
                warmup_steps=warmup_steps,
                num_samples=num_samples,
                max_depth=min(max_tree_depth, _DEEPEST),
                on_step=bar.update,
            )
            size = float(effective_sample_size(chain.draws).min())
            bar.set_postfix_str(f"{chain.divergences} divergences", refresh=False)
    values = postprocess(pyro_model, posterior.values(chain.draws[::thinning]))
    return Samples(values, chain.divergences, size, compiled=bool(capsules))


def compiled_transition(capsule: Any, start: Point, move: Move) -> Transition:
    """As `transition`, for the compiled density in `capsule`."""
    position, gradient = start.position.copy(), start.gradient.copy()
    log_density, *statistics = loops.sampler_transition(
        capsule, position, gradient, start.log_density, *move
    )
    return Transition(Point(position, gradient, log_density), *statistics)
