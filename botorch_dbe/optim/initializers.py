"""What `patch()` puts in place of BoTorch's generators of starts for the knowledge gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from botorch_dbe.engine.deadline import NEVER
from botorch_dbe.evaluators.accelerated import unwrap
from botorch_dbe.pipeline.arguments import named_constraints, parse_arguments, parse_q
from botorch_dbe.pipeline.evaluation import Evaluation
from botorch_dbe.pipeline.options import for_starts
from botorch_dbe.pipeline.starts.sources import find_starts
from botorch_dbe.runtime.grad_mode import with_gradients
from botorch_dbe.runtime.warning_filters import muted

Generator = Callable[..., Tensor | None]


def with_our_stages(original: Generator) -> Generator:
    """Our counterpart of BoTorch's `original`, on which it can fall back."""

    def generate(
        acq_function: Any,
        bounds: Tensor,
        q: int,
        num_restarts: int,
        raw_samples: int,
        fixed_features: dict[int, float] | None = None,
        options: dict[str, Any] | None = None,
        inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
        equality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    ) -> Tensor | None:
        acqf = unwrap(acq_function)
        call = parse_arguments(
            acqf=acqf,
            bounds=bounds,
            q=parse_q(q, acqf),
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            # Only the hypervolume's generator hands the options on to a search.
            options=options if "hvkg" in original.__name__ else for_starts(options),
            constraints=named_constraints(inequality_constraints, equality_constraints, None),
            fixed_features={"fixed_features": fixed_features},
            ic_generator=original,
        )

        def starts(evaluation: Evaluation, _: object) -> Tensor:
            X = find_starts(call, evaluation, NEVER).X
            with muted():
                evaluation.check(X[:2], evaluation.true_values(X[:2]))
            return call.domain.tensor(X)

        def run() -> Tensor:
            evaluation = Evaluation(call.read(acqf), call)
            with call.scope(acqf):
                return evaluation.checked(partial(starts, evaluation))

        return with_gradients(run)

    return generate
