"""Our fit and optimizer as parts of an Ax generation strategy.

Import this module before loading an experiment that was saved with them.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from inspect import signature
from typing import Any

import torch
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.monte_carlo import qNoisyExpectedHypervolumeImprovement
from botorch.models import PairwiseGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_dbe.acquisition.hypervolume.box_decomposition import compiled_box_decompositions
from botorch_dbe.fitting.fit import fit_once
from botorch_dbe.optim.accelerate import accelerate
from botorch_dbe.optim.alternating import optimize_acqf_mixed_alternating_decoupled
from botorch_dbe.optim.mixed import optimize_acqf_mixed_decoupled
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.pipeline.alternating_options import ALTERNATING_OPTIONS, SHARED_OPTIONS
from botorch_dbe.pipeline.options import parse_options

try:
    from ax.adapter.registry import Generators
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct
    from ax.core.search_space import SearchSpaceDigest
    from ax.generation_strategy.dispatch_utils import get_derelativize_config
    from ax.generation_strategy.generation_node import GenerationNode, GenerationStep
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generators.torch.botorch_modular import acquisition as stock
    from ax.generators.torch.botorch_modular.optimizer_argparse import optimizer_argparse
    from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
    from ax.generators.torch.botorch_modular.utils import ModelConfig
    from ax.generators.utils import enumerate_discrete_combinations, mk_discrete_choices
    from ax.storage.botorch_modular_registry import register_acquisition, register_mll
except ImportError as error:
    raise ImportError(
        "`botorch_dbe.ax` needs Ax 1.3.1 or later. Install the extra `ax`: `botorch_dbe[ax]`."
    ) from error

__all__ = [
    "DecoupledAcquisition",
    "FusedMarginalLogLikelihood",
    "decoupled_generation_step",
    "decoupled_generation_strategy",
]

# Ax writes this key, and the names of our two classes, into users' files. None may change.
_KEY = "botorch_dbe"
_ALTERNATING = "optimize_acqf_mixed_alternating"
_NONLINEAR = "nonlinear_inequality_constraints"
# Ax refuses these in `optimizer_options`; a call that has one is left to Ax, and so to its error.
_REFUSED = {
    "equality_constraints",
    "inequality_constraints",
    "batch_initial_conditions",
    "return_best_only",
    "return_full_tree",
}


def _with_quick_cells(kind: Any) -> type:
    """A subclass of the hypervolume function `kind` that uses our box decomposition.

    It serves only while Ax constructs the function. BoTorch's registry must know its inputs.
    """

    def set_cell_bounds(self: Any, *args: Any, **kwargs: Any) -> None:
        with compiled_box_decompositions(self):
            kind._set_cell_bounds(self, *args, **kwargs)

    builder = type(kind.__name__, (kind,), {"_set_cell_bounds": set_cell_bounds})
    ACQF_INPUT_CONSTRUCTOR_REGISTRY[builder] = ACQF_INPUT_CONSTRUCTOR_REGISTRY[kind]
    return builder


_WITH_QUICK_CELLS = {
    kind: _with_quick_cells(kind)
    for kind in (qLogNoisyExpectedHypervolumeImprovement, qNoisyExpectedHypervolumeImprovement)
}


class DecoupledAcquisition(stock.Acquisition):
    """Ax's `Acquisition` with our optimizer, for `generator_kwargs["acquisition_class"]`.

    Ax constructs it, with the arguments of its own `Acquisition`. The `options` for our optimizer
    go in `generator_kwargs["acquisition_options"]["botorch_dbe"]`.

    Example:
        >>> from ax.adapter.registry import Generators
        >>> from ax.generation_strategy.generator_spec import GeneratorSpec
        >>> from botorch_dbe.ax import DecoupledAcquisition
        >>> spec = GeneratorSpec(
        ...     Generators.BOTORCH_MODULAR,
        ...     generator_kwargs={
        ...         "acquisition_class": DecoupledAcquisition,
        ...         "acquisition_options": {"botorch_dbe": {"maxiter": 100}},
        ...     },
        ... )
    """

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
        equality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
        fixed_features: dict[int, float] | None = None,
        rounding_func: Callable[[Tensor], Tensor] | None = None,
        optimizer_options: dict[str, Any] | None = None,
        candidate_set: Tensor | None = None,
        sampling_strategy: Any = None,
        **others: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Generate candidates with our version of the optimizer that Ax chooses.

        An optimizer that we do not replace runs on `accelerate(acqf)`.

        Args:
            n: The number of candidates.
            search_space_digest: Ax's description of the d features and their bounds.
            inequality_constraints: Triples `(indices, coefficients, rhs)` for
                `sum(coefficients * x[indices]) >= rhs`.
            equality_constraints: Such triples for `==`.
            fixed_features: Values by feature index.
            rounding_func: Maps optimized points to valid ones.
            optimizer_options: Keywords for the optimizer, such as `num_restarts`.
            candidate_set: Points to choose from. If given, Ax's own method runs.
            sampling_strategy: Ax's way to choose among them. If given, Ax's own method runs.
            **others: Further arguments of Ax's method, which runs if any is not None.

        Returns:
            `n x d` candidates, their acquisition values, and `n` weights.
        """
        space = search_space_digest
        others |= {"candidate_set": candidate_set, "sampling_strategy": sampling_strategy}
        constraints = {
            "inequality_constraints": inequality_constraints,
            "equality_constraints": equality_constraints,
        }
        choices = mk_discrete_choices(ssd=space, fixed_features=fixed_features)
        optimizer = stock.determine_optimizer(space, self.acqf, choices)
        given = optimizer_options or {}
        if optimizer.startswith("optimize_acqf_discrete") and given.get(_NONLINEAR):
            optimizer = _ALTERNATING  # BoTorch's discrete ones take no such constraint.
        if (
            optimizer not in ("optimize_acqf", "optimize_acqf_mixed", _ALTERNATING)
            or any(value is not None for value in others.values())
            or _REFUSED.intersection(given)
        ):
            others |= {"rounding_func": rounding_func, "optimizer_options": optimizer_options}
            return self._optimize_by_ax(
                n, space, fixed_features=fixed_features, **constraints, **others
            )

        arguments = optimizer_argparse(
            self.acqf, optimizer=optimizer, optimizer_options=optimizer_options
        )
        stored = self.options.get(_KEY, {})
        if optimizer == _ALTERNATING:
            stored = {name: value for name, value in stored.items() if name in SHARED_OPTIONS}
        arguments["options"] |= stored | given.get("options", {})
        arguments |= {"q": n, "post_processing_func": rounding_func, **constraints}
        bounds = torch.tensor(space.bounds, dtype=self.dtype, device=self.device).T
        if optimizer == "optimize_acqf":
            arguments["acq_function_sequence"] = self.acq_function_sequence
            X, values = optimize_acqf_decoupled(
                self.acqf, bounds, fixed_features=fixed_features, **arguments
            )
        elif optimizer == _ALTERNATING:
            X, values = optimize_acqf_mixed_alternating_decoupled(
                self.acqf,
                bounds,
                fixed_features=fixed_features,
                **_alternating_arguments(space, arguments),
            )
        else:
            levels = enumerate_discrete_combinations(choices)
            X, values = optimize_acqf_mixed_decoupled(
                self.acqf, bounds, fixed_features_list=levels, **arguments
            )
        if self._prunes() and self._pruning_target_point is not None:
            X, values = self._prune_irrelevant_parameters(
                X, space, fixed_features=fixed_features, bounds=bounds, **constraints
            )
        stock.validate_candidates(
            candidates=X,
            bounds=bounds,
            discrete_choices=choices or None,
            feature_names=space.feature_names,
            task_features=space.task_features,
            **constraints,
        )
        assert values is not None
        return X, values, torch.ones(len(X), dtype=self.dtype, device="cpu")

    def _construct_botorch_acquisition(
        self, botorch_acqf_class: Any, *args: Any, **kwargs: Any
    ) -> Any:
        builder = _WITH_QUICK_CELLS.get(botorch_acqf_class, botorch_acqf_class)
        acqf = super()._construct_botorch_acquisition(builder, *args, **kwargs)
        if builder is not botorch_acqf_class:
            acqf.__class__ = botorch_acqf_class
        return acqf

    def _prunes(self) -> bool:
        wanted = self.options.get("prune_irrelevant_parameters", False)
        return wanted and not isinstance(self.acqf, qLogProbabilityOfFeasibility)

    def _optimize_by_ax(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Run Ax's own `optimize` on the accelerated function."""
        acqf = self.acqf
        try:
            if self.options.get(_KEY, {}).get("evaluator") != "autograd":
                self.acqf = accelerate(acqf)
            return super().optimize(*args, **kwargs)
        finally:
            self.acqf = acqf


def _alternating_arguments(space: SearchSpaceDigest, arguments: dict[str, Any]) -> dict[str, Any]:
    """Ax's `arguments` for the alternating optimizer, with the discrete features added.

    A nonlinear constraint comes with arguments that only the continuous optimizers take, since Ax
    does not say which optimizer it picks. Those are dropped.
    """
    if arguments.get(_NONLINEAR):
        taken = signature(optimize_acqf_mixed_alternating_decoupled).parameters
        options = {
            name: value
            for name, value in arguments["options"].items()
            if name in ALTERNATING_OPTIONS
        }
        arguments = {name: value for name, value in arguments.items() if name in taken}
        arguments |= {"options": options, "sequential": True}
    choices = space.discrete_choices
    discrete_dims = {j: choices[j] for j in choices if j in space.ordinal_features}
    cat_dims = {j: choices[j] for j in choices if j in space.categorical_features}
    return arguments | {"discrete_dims": discrete_dims, "cat_dims": cat_dims}


class FusedMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """For `ModelConfig.mll_class`. It makes Ax fit the model with `fit_gpytorch_mll_fused`.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: The exact GP to fit.

    Example:
        >>> from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
        >>> from ax.generators.torch.botorch_modular.utils import ModelConfig
        >>> from botorch_dbe.ax import FusedMarginalLogLikelihood
        >>> spec = SurrogateSpec([ModelConfig(mll_class=FusedMarginalLogLikelihood)])
    """

    def __init__(self, likelihood: Any, model: Any) -> None:
        super().__init__(likelihood, model)
        # Ax calls BoTorch's fit at once, with no arguments, and that looks for this hook first.
        if not hasattr(model, "custom_fit"):
            model.custom_fit = fit_once


register_acquisition(DecoupledAcquisition)
register_mll(FusedMarginalLogLikelihood)


def decoupled_generation_step(
    num_trials: int = -1, *, options: Mapping[str, Any] | None = None, **step_kwargs: Any
) -> GenerationNode:
    """Make a `GenerationStep` of Ax's modular BoTorch generator, with our fit and optimizer.

    Unlike a bare step, and like `Client`'s own, it deduplicates and allows relative constraints.

    Args:
        num_trials: How many trials the step makes; -1 for no limit.
        options: The `options` of `optimize_acqf_decoupled`, such as `maxiter`, `evaluator` and
            `scaling`. They must be plain numbers, strings and booleans, since Ax saves them.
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
    return GenerationStep(
        num_trials=num_trials,
        generator_kwargs=given | _our_generator_kwargs(given, _storable(options)),
        **(defaults | step_kwargs),
    )


def decoupled_generation_strategy(
    *, options: Mapping[str, Any] | None = None, **strategy_kwargs: Any
) -> GenerationStrategy:
    """Make the default strategy of Ax's `Client`, with our fit and optimizer.

    Args:
        options: The `options` of `optimize_acqf_decoupled`, such as `maxiter`, `evaluator` and
            `scaling`. They must be plain numbers, strings and booleans, since Ax saves them.
        **strategy_kwargs: The arguments of `Client.configure_generation_strategy`, such as
            `initialization_budget`.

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
    stored = _storable(options)
    strategy = choose_generation_strategy(GenerationStrategyDispatchStruct(**strategy_kwargs))
    for node in strategy.nodes_by_name.values():
        for spec in node.generator_specs:
            if spec.generator_enum is Generators.BOTORCH_MODULAR:
                spec.generator_kwargs |= _our_generator_kwargs(spec.generator_kwargs, stored)
    return strategy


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
    merged = given | {_KEY: given.get(_KEY, {}) | options}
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
    """`configs` with our fit, wherever Ax would use the exact marginal log likelihood."""

    def exact(config: ModelConfig) -> bool:
        usual = config.mll_class in (None, ExactMarginalLogLikelihood) and not config.mll_options
        return usual and not issubclass(config.botorch_model_class or object, PairwiseGP)

    return [replace(c, mll_class=FusedMarginalLogLikelihood) if exact(c) else c for c in configs]


def _storable(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """`options`, checked, and as Ax will read them back from JSON."""
    checked = parse_options(options, constrained=False).given
    try:
        return json.loads(json.dumps(checked))
    except TypeError as error:
        raise ValueError(
            f"`options` cannot be saved by Ax: {error}. Pass plain numbers, strings and booleans."
        ) from None
