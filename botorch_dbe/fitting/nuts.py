"""The drop-in for `botorch.fit.fit_fully_bayesian_model_nuts`.

The model's `PyroModel` is translated into a compiled density, which our own sampler draws from.
BoTorch's own methods then load the draws into the model.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import signature
from operator import index
from time import perf_counter
from typing import Any

from botorch.fit import fit_fully_bayesian_model_nuts
from torch.nn import Module

from botorch_dbe.adapters.guard import replaces
from botorch_dbe.adapters.recognition import describe_failure
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.errors import Unsupported
from botorch_dbe.fitting.nuts_sampling import Samples, sample_posterior
from botorch_dbe.runtime.gpytorch_lock import gpytorch_lock
from botorch_dbe.runtime.private_draws import PrivateDraws

# BoTorch releases that sample with Pyro take no seed.
_BOTORCH_TAKES_SEED = "seed" in signature(fit_fully_bayesian_model_nuts).parameters


class NotFullyBayesianError(TypeError, AttributeError):
    """What is to be fitted has no `PyroModel`. BoTorch trips over the attribute."""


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
    samples, reason = None, None
    with _restored_on_error(model):
        model.train()
        try:
            samples = sample_posterior(model.pyro_model, **settings)
        except MemoryError:  # BoTorch's fit would need more.
            raise
        except Unsupported as error:
            reason = str(error)
        except Exception as error:  # If the fault is real, BoTorch's own fit meets it too.
            reason = describe_failure("fused", error)
        try:
            if samples is None:
                _fit_by_botorch(model, jit_compile=jit_compile, **settings)
            else:
                _load(model, samples)
        finally:
            publish(_report(samples, reason, perf_counter() - began))


def _integer(name: str, value: Any, least: int | None = None) -> int:
    try:
        number = index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, but is {value!r}.") from None
    if least is not None and number < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {number}.")
    return number


@contextmanager
def _restored_on_error(model: Module) -> Iterator[None]:
    """Put back the attributes of the model and its parts, if the block raises or is interrupted.

    A fit replaces modules and tensors and writes into none, so references to them are enough.
    """
    tables = [
        table
        for module in model.modules()
        for table in (vars(module), module._modules, module._parameters, module._buffers)
    ]
    saved: list[tuple[Any, dict[str, Any]]] = [(table, dict(table)) for table in tables]
    try:
        yield
    except BaseException:
        for table, entries in saved:
            table.clear()
            table.update(entries)
        raise


def _fit_by_botorch(model: Any, **settings: Any) -> None:
    if not _BOTORCH_TAKES_SEED:
        del settings["seed"]
    fit_fully_bayesian_model_nuts(model, **settings)


def _load(model: Any, samples: Samples) -> None:
    # A new task kernel draws values at random, which the samples then replace.
    with gpytorch_lock(), PrivateDraws():
        model.load_mcmc_samples(samples.values)
        model.eval()


def _report(samples: Samples | None, reason: str | None, seconds: float) -> Report:
    timings = {"fit": seconds}
    if samples is None:
        return Report(kind="fit", evaluator="autograd", fallback_reason=reason, timings=timings)
    return Report(
        kind="fit",
        evaluator="fused",
        compiled=samples.compiled,
        timings=timings,
        divergences=samples.divergences,
        effective_sample_size=samples.effective_sample_size,
    )
