"""Draws from a `PyroModel`'s posterior, by running our sampler on its translated density."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from tqdm.auto import tqdm

from botorch_dbe.adapters.bayesian.pyro_models import translate
from botorch_dbe.adapters.bayesian.pyro_replay import postprocess
from botorch_dbe.argument_checks import require_memory
from botorch_dbe.engine.nuts.chain import NoStart, find_start, run_chain
from botorch_dbe.engine.nuts.diagnostics import effective_sample_size
from botorch_dbe.engine.nuts.trajectory import Move, Point, Transition, transition
from botorch_dbe.errors import Unsupported
from botorch_dbe.native import loops, say_once_if_missing
from botorch_dbe.runtime.blas_threads import single_blas_thread

_DEEPEST = 62  # No trajectory gets so far, and the compiled sampler counts in 64 bits.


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
