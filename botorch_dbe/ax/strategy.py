"""Ax's generation step and its default strategy, with our fit and optimizer put in."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ax.adapter.registry import Generators
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.generation_strategy.dispatch_utils import get_derelativize_config
from ax.generation_strategy.generation_node import GenerationNode, GenerationStep
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

from botorch_dbe.ax.acquisition import OPTIONS_KEY, DecoupledAcquisition
from botorch_dbe.ax.fit import with_fused_fit
from botorch_dbe.ax.noiseless import noiseless_transforms
from botorch_dbe.pipeline.options import parse_options

# The `generator_kwargs` that `noiseless=True` takes the place of.
_CHOSEN = (
    "surrogate",
    "surrogate_spec",
    "transforms",
    "botorch_acqf_class",
    "botorch_acqf_classes_with_options",
)


def decoupled_generation_step(
    num_trials: int = -1,
    *,
    options: Mapping[str, Any] | None = None,
    noiseless: bool = False,
    **step_kwargs: Any,
) -> GenerationNode:
    """Make a `GenerationStep` of Ax's modular BoTorch generator, with our fit and optimizer.

    Unlike a bare step, and like `Client`'s own, it deduplicates and allows relative constraints.

    Args:
        num_trials: How many trials the step makes; -1 for no limit.
        options: The `options` of `optimize_acqf_decoupled`, such as `maxiter`, `evaluator` and
            `scaling`. They must be plain numbers, strings and booleans, since Ax saves them.
        noiseless: Whether the outcomes repeat exactly, as in `decoupled_generation_strategy`. It
            chooses the model, the transforms and the acquisition function.
        **step_kwargs: `GenerationStep`'s other arguments, such as `generator_kwargs`.

    Returns:
        The step, for a `GenerationStrategy`.

    Example:
        >>> from ax.adapter.registry import Generators
        >>> from ax.generation_strategy.generation_node import GenerationStep
        >>> from ax.generation_strategy.generation_strategy import GenerationStrategy
        >>> from botorch_dbe.ax import decoupled_generation_step
        >>> sobol = GenerationStep(Generators.SOBOL, num_trials=5)
        >>> strategy = GenerationStrategy(nodes=[sobol, decoupled_generation_step()])
    """
    configs = get_derelativize_config(derelativize_with_raw_status_quo=True)
    given = {"transform_configs": configs, **(step_kwargs.pop("generator_kwargs", None) or {})}
    defaults: dict[str, Any] = {"generator": Generators.BOTORCH_MODULAR, "should_deduplicate": True}
    generator = (defaults | step_kwargs)["generator"]
    conflicts = [f"generator_kwargs['{key}']" for key in _CHOSEN if given.get(key) is not None]
    if generator is not Generators.BOTORCH_MODULAR:
        conflicts.append("generator")
    given |= _noiseless_kwargs(noiseless, conflicts)
    return GenerationStep(
        num_trials=num_trials,
        generator_kwargs=given | _our_generator_kwargs(given, _storable(options)),
        **(defaults | step_kwargs),
    )


def decoupled_generation_strategy(
    *, options: Mapping[str, Any] | None = None, noiseless: bool = False, **strategy_kwargs: Any
) -> GenerationStrategy:
    """Make the default strategy of Ax's `Client`, with our fit and optimizer.

    Args:
        options: The `options` of `optimize_acqf_decoupled`, such as `maxiter`, `evaluator` and
            `scaling`. They must be plain numbers, strings and booleans, since Ax saves them.
        noiseless: Whether the outcomes repeat exactly, as a simulator's do. With one objective, a
            model for such outcomes then takes the place of Ax's default. Where they are noisy, or
            with several objectives, leave it out.
        **strategy_kwargs: The arguments of `Client.configure_generation_strategy`, such as
            `initialization_budget`. With `method="quality"` the fit is our NUTS.

    Returns:
        The strategy, for `Client.set_generation_strategy`.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from botorch_dbe.ax import decoupled_generation_strategy
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0.0, 1.0), "float")])
        >>> client.configure_optimization("y")
        >>> client.set_generation_strategy(decoupled_generation_strategy(initialization_budget=5))
        >>> len(client.get_next_trials(1))
        1
    """
    stored, method = _storable(options), strategy_kwargs.get("method", "fast")
    recipe = _noiseless_kwargs(noiseless, [] if method == "fast" else [f"method={method!r}"])
    strategy = choose_generation_strategy(GenerationStrategyDispatchStruct(**strategy_kwargs))
    for node in strategy.nodes_by_name.values():
        for spec in node.generator_specs:
            if spec.generator_enum is Generators.BOTORCH_MODULAR:
                spec.generator_kwargs |= _our_generator_kwargs(spec.generator_kwargs, stored)
                spec.generator_kwargs |= recipe
    return strategy


def _noiseless_kwargs(noiseless: bool, conflicts: list[str]) -> dict[str, Any]:
    """The entries to add to `generator_kwargs`. `conflicts` are arguments that rule them out."""
    if not isinstance(noiseless, bool | np.bool_):
        raise TypeError(f"`noiseless` is {noiseless!r}. Pass True or False.")
    if noiseless and conflicts:
        raise ValueError(
            "`noiseless=True` chooses its own model, transforms and acquisition function, so it "
            f"cannot go with `{conflicts[0]}`. Leave out one of the two."
        )
    return {"transforms": noiseless_transforms()} if noiseless else {}


def _our_generator_kwargs(
    generator_kwargs: dict[str, Any], options: dict[str, Any]
) -> dict[str, Any]:
    """The entries to add to `generator_kwargs`, so that Ax uses our optimizer and fit."""
    kind = generator_kwargs.get("acquisition_class") or DecoupledAcquisition
    if not issubclass(kind, DecoupledAcquisition):
        raise ValueError(
            f"`generator_kwargs['acquisition_class']` is {kind.__name__}, which would not use our "
            "optimizer. Leave it out, or derive it from `DecoupledAcquisition`."
        )
    given = generator_kwargs.get("acquisition_options") or {}
    merged = given | {OPTIONS_KEY: given.get(OPTIONS_KEY, {}) | options}
    ours = {"acquisition_class": kind, "acquisition_options": merged}
    if generator_kwargs.get("surrogate") is not None:
        return ours
    spec = generator_kwargs.get("surrogate_spec") or SurrogateSpec([ModelConfig(name="default")])
    by_metric = {name: _with_fused_fit(each) for name, each in spec.metric_to_model_configs.items()}
    spec = replace(
        spec, model_configs=_with_fused_fit(spec.model_configs), metric_to_model_configs=by_metric
    )
    return ours | {"surrogate_spec": spec}


def _with_fused_fit(configs: list[ModelConfig]) -> list[ModelConfig]:
    return [with_fused_fit(config) for config in configs]


def _storable(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """`options`, checked, and as Ax will read them back from JSON."""
    checked = parse_options(options, constrained=False).given
    try:
        return json.loads(json.dumps(checked))
    except TypeError as error:
        raise ValueError(
            f"`options` cannot be saved by Ax: {error}. Pass plain numbers, strings and booleans."
        ) from None
