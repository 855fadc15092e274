"""The `Acquisition` class through which Ax calls our optimizers."""

from collections.abc import Callable
from contextlib import suppress
from inspect import signature
from itertools import product
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular import acquisition as stock
from ax.generators.torch.botorch_modular.optimizer_argparse import optimizer_argparse
from ax.generators.utils import enumerate_discrete_combinations, mk_discrete_choices
from ax.storage.botorch_modular_registry import register_acquisition
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.logei import qLogNoisyExpectedImprovement, qLogProbabilityOfFeasibility
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.monte_carlo import qNoisyExpectedHypervolumeImprovement
from botorch.exceptions.errors import InputDataError
from torch import Tensor

from botorch_dbe.adapters.box_decomposition import with_quick_constructor
from botorch_dbe.ax.noiseless_model import NoiselessSurrogate, analytic_function
from botorch_dbe.optim.accelerate import accelerate
from botorch_dbe.optim.alternating import optimize_acqf_mixed_alternating_decoupled
from botorch_dbe.optim.discrete import optimize_acqf_discrete_decoupled
from botorch_dbe.optim.mixed import optimize_acqf_mixed_decoupled
from botorch_dbe.optim.optimize import optimize_acqf_decoupled
from botorch_dbe.pipeline.options import ALTERNATING_OPTIONS, SHARED_OPTIONS

# Ax writes this key, and the name of our class, into users' files. Neither may change.
OPTIONS_KEY = "botorch_dbe"
_ALTERNATING = "optimize_acqf_mixed_alternating"
_DISCRETE = "optimize_acqf_discrete"
_NONLINEAR = "nonlinear_inequality_constraints"
_PRUNE = "prune_irrelevant_parameters"
_ONLY_FOR_RESTARTS = ("num_restarts", "raw_samples")
# Ax refuses these in `optimizer_options`; a call that has one is left to Ax, and so to its error.
_REFUSED = {
    "equality_constraints",
    "inequality_constraints",
    "batch_initial_conditions",
    "return_best_only",
    "return_full_tree",
}


def _builder_of(kind: Any) -> type:
    """It serves only while Ax constructs the function. BoTorch's registry must know its inputs."""
    builder = with_quick_constructor(kind)
    ACQF_INPUT_CONSTRUCTOR_REGISTRY[builder] = ACQF_INPUT_CONSTRUCTOR_REGISTRY[kind]
    return builder


_BUILDERS = {
    kind: _builder_of(kind)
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
            candidate_set: Points to choose from. If given, `select_from_candidate_set` does.
            sampling_strategy: Ax's way to choose among them, in place of the function.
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
        if optimizer.startswith(_DISCRETE) and given.get(_NONLINEAR):
            optimizer = _ALTERNATING  # BoTorch's discrete ones take no such constraint.
        from_a_list = optimizer == _DISCRETE and not equality_constraints and self._accelerates()
        if (
            not (from_a_list or optimizer in ("optimize_acqf", "optimize_acqf_mixed", _ALTERNATING))
            or any(value is not None for value in others.values())
            or _REFUSED.intersection(given)
        ):
            others |= {"rounding_func": rounding_func, "optimizer_options": optimizer_options}
            return self._optimize_by_ax(
                n, space, fixed_features=fixed_features, **constraints, **others
            )

        bounds = torch.tensor(space.bounds, dtype=self.dtype, device=self.device).T
        if from_a_list:
            X, values = self._pick_combinations(n, choices, inequality_constraints, given)
        else:
            arguments = optimizer_argparse(
                self.acqf, optimizer=optimizer, optimizer_options=optimizer_options
            )
            stored = self.options.get(OPTIONS_KEY, {})
            if optimizer == _ALTERNATING:
                stored = {name: value for name, value in stored.items() if name in SHARED_OPTIONS}
            arguments["options"] |= stored | given.get("options", {})
            arguments |= {"q": n, "post_processing_func": rounding_func, **constraints}
            X, values = self._search(optimizer, space, bounds, fixed_features, arguments)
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
        weight = len(X) / n if from_a_list else 1.0  # Ax's rule for a list that runs out.
        return X, values, torch.full((len(X),), weight, dtype=self.dtype, device="cpu")

    def select_from_candidate_set(
        self, n: int, candidate_set: Tensor, sampling_strategy: Any = None, **others: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Pick n of the `N x d` points in `candidate_set` by `optimize_acqf_discrete_decoupled`.

        With a `sampling_strategy`, or with too few points, Ax's own method runs.
        """
        by_ax = sampling_strategy is not None or others or len(candidate_set) < n
        if by_ax or not self._accelerates():
            return super().select_from_candidate_set(n, candidate_set, sampling_strategy, **others)
        X, values = optimize_acqf_discrete_decoupled(self.acqf, n, candidate_set)
        assert values is not None
        return X, values, torch.ones(n, dtype=self.dtype, device=self.device)

    def _search(
        self,
        optimizer: str,
        space: SearchSpaceDigest,
        bounds: Tensor,
        fixed_features: dict[int, float] | None,
        arguments: dict[str, Any],
    ) -> tuple[Tensor, Tensor | None]:
        """Run our version of `optimizer`, in a space with continuous or many discrete values."""
        if optimizer == "optimize_acqf":
            arguments["acq_function_sequence"] = self.acq_function_sequence
            return optimize_acqf_decoupled(
                self.acqf, bounds, fixed_features=fixed_features, **arguments
            )
        if optimizer == _ALTERNATING:
            return optimize_acqf_mixed_alternating_decoupled(
                self.acqf,
                bounds,
                fixed_features=fixed_features,
                **_alternating_arguments(space, arguments),
            )
        choices = mk_discrete_choices(ssd=space, fixed_features=fixed_features)
        levels = enumerate_discrete_combinations(choices)
        return optimize_acqf_mixed_decoupled(
            self.acqf, bounds, fixed_features_list=levels, **arguments
        )

    def _pick_combinations(
        self, n: int, choices: Any, inequality_constraints: Any, given: dict[str, Any]
    ) -> tuple[Tensor, Tensor | None]:
        """Pick among all combinations of `choices` that are neither observed nor pending."""
        given = {name: one for name, one in given.items() if name not in _ONLY_FOR_RESTARTS}
        arguments = optimizer_argparse(self.acqf, optimizer=_DISCRETE, optimizer_options=given)
        with suppress(Exception):  # Not every model has a batch shape.
            members = self.surrogate.model.batch_shape.numel()
            arguments["max_batch_size"] = max(arguments.get("max_batch_size", 2048) // members, 1)
        combinations = list(product(*(choices[j] for j in range(len(choices)))))
        taken = [X for X in (self.X_observed, self.X_pending) if X is not None]
        try:
            return optimize_acqf_discrete_decoupled(
                self.acqf,
                n,
                torch.tensor(combinations, dtype=self.dtype, device=self.device),
                X_avoid=torch.cat(taken) if taken else None,
                inequality_constraints=inequality_constraints,
                **arguments,
            )
        except InputDataError as error:
            raise SearchSpaceExhausted(
                "Every feasible combination of this discrete search space is observed or pending."
            ) from error

    def _accelerates(self) -> bool:
        return self.options.get(OPTIONS_KEY, {}).get("evaluator") != "autograd"

    def _construct_botorch_acquisition(
        self, botorch_acqf_class: Any, botorch_acqf_options: dict[str, Any], model: Any
    ) -> Any:
        if not botorch_acqf_options and (analytic := self._analytic(botorch_acqf_class, model)):
            return analytic
        builder = _BUILDERS.get(botorch_acqf_class, botorch_acqf_class)
        acqf = super()._construct_botorch_acquisition(builder, botorch_acqf_options, model)
        if builder is not botorch_acqf_class:
            acqf.__class__ = botorch_acqf_class
        return acqf

    def _analytic(self, kind: Any, model: Any) -> Any:
        """For outcomes without noise, the analytic function in the place of `kind`, if any.

        It values one point, so batches, pending points and pruning keep Ax's Monte Carlo function.
        """
        if (
            not isinstance(self.surrogate, NoiselessSurrogate)
            or kind not in (qLogNoisyExpectedImprovement, qLogProbabilityOfFeasibility)
            or self.n != 1
            or self.X_pending is not None
            or self.X_observed is None
            or self.options.get(_PRUNE)
        ):
            return None
        Y = self.surrogate.observed_outcomes(self.X_observed)
        Y = Y if self._subset_idcs is None else Y[:, self._subset_idcs]
        weights, constraints = self._objective_weights[0], self._outcome_constraints
        return analytic_function(model, self.X_observed, Y, weights, constraints)

    def _prunes(self) -> bool:
        wanted = self.options.get(_PRUNE, False)
        return wanted and not isinstance(self.acqf, qLogProbabilityOfFeasibility)

    def _optimize_by_ax(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Run Ax's own `optimize` on the accelerated function."""
        acqf = self.acqf
        try:
            if self._accelerates():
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


register_acquisition(DecoupledAcquisition)
