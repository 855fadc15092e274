"""The table of the acquisition function classes that have a closed form.

An entry takes the acquisition function, its model as a `Surrogate`, and q. It returns a
`MomentFunction`, or raises `Unsupported`. A subclass inherits an entry unless it
overrides a method or an attribute that a value may depend on.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from botorch_dbe.acquisition import analytic
from botorch_dbe.acquisition.base import MomentFunction
from botorch_dbe.acquisition.entropy.joint import joint_entropy
from botorch_dbe.acquisition.entropy.max_value import max_value_entropy
from botorch_dbe.acquisition.hypervolume import ehvi
from botorch_dbe.acquisition.lookahead.knowledge_gradient import knowledge_gradient
from botorch_dbe.acquisition.monte_carlo import logei, utilities
from botorch_dbe.acquisition.preference import best_option
from botorch_dbe.adapters import known
from botorch_dbe.adapters.known import (
    AnalyticExpectedUtilityOfBestOption,
    qJointEntropySearch,
    qKnowledgeGradient,
    qMaxValueEntropy,
    qMultiFidelityKnowledgeGradient,
)
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported

CLOSED_FORMS: dict[type, Callable[[Any, Surrogate, int], MomentFunction]] = {
    known.LogExpectedImprovement: partial(analytic.improvement, analytic.log_ei),
    known.ExpectedImprovement: partial(analytic.improvement, analytic.ei),
    known.LogProbabilityOfImprovement: partial(analytic.improvement, analytic.log_pi),
    known.ProbabilityOfImprovement: partial(analytic.improvement, analytic.pi),
    known.UpperConfidenceBound: analytic.upper_confidence_bound,
    known.PosteriorMean: analytic.posterior_mean,
    known.PosteriorStandardDeviation: analytic.standard_deviation,
    known.LogConstrainedExpectedImprovement: analytic.log_constrained_ei,
    known.LogProbabilityOfFeasibility: analytic.log_feasibility,
    known.qLogExpectedImprovement: partial(logei.improvement, False),
    known.qLogNoisyExpectedImprovement: partial(logei.improvement, True),
    known.qLogProbabilityOfFeasibility: logei.feasibility,
    known.qExpectedImprovement: partial(utilities.improvement, False),
    known.qNoisyExpectedImprovement: partial(utilities.improvement, True),
    known.qProbabilityOfImprovement: utilities.probability_of_improvement,
    known.qSimpleRegret: utilities.simple_regret,
    known.qUpperConfidenceBound: utilities.upper_confidence_bound,
    known.qLowerConfidenceBound: utilities.upper_confidence_bound,
    known.qExpectedHypervolumeImprovement: partial(ehvi.improvement, False),
    known.qNoisyExpectedHypervolumeImprovement: partial(ehvi.improvement, True),
    known.qLogExpectedHypervolumeImprovement: partial(ehvi.improvement, False),
    known.qLogNoisyExpectedHypervolumeImprovement: partial(ehvi.improvement, True),
    AnalyticExpectedUtilityOfBestOption: best_option,
    qKnowledgeGradient: knowledge_gradient,
    qMultiFidelityKnowledgeGradient: knowledge_gradient,
    qJointEntropySearch: joint_entropy,
    qMaxValueEntropy: max_value_entropy,
}


def model_of(acqf: Any) -> Any:
    """The model whose `Surrogate` the function's entry takes: the one before any fantasies."""
    if getattr(acqf, "outcome_model", None) is not None:
        raise Unsupported("no closed form for an `outcome_model`")
    return acqf._init_model if isinstance(acqf, qMaxValueEntropy) else acqf.model
