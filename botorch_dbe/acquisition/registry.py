"""The table of the acquisition function classes that have a closed form.

An entry takes the acquisition function, its model as a `Surrogate`, and q. It returns a
`MomentFunction`, or raises `Unsupported`. Subclasses do not inherit an entry.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from botorch.acquisition import analytic as exact
from botorch.acquisition import logei as log
from botorch.acquisition import monte_carlo as sampled
from botorch.acquisition import (
    qKnowledgeGradient,
    qMaxValueEntropy,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import logei as multi_log
from botorch.acquisition.multi_objective import monte_carlo as multi
from botorch.acquisition.preference import AnalyticExpectedUtilityOfBestOption

from botorch_dbe.acquisition import analytic
from botorch_dbe.acquisition.base import MomentFunction
from botorch_dbe.acquisition.entropy.joint import joint_entropy
from botorch_dbe.acquisition.entropy.max_value import max_value_entropy
from botorch_dbe.acquisition.hypervolume import ehvi
from botorch_dbe.acquisition.lookahead.knowledge_gradient import knowledge_gradient
from botorch_dbe.acquisition.monte_carlo import logei, utilities
from botorch_dbe.acquisition.preference import best_option
from botorch_dbe.gp.posterior.surrogate import Surrogate
from botorch_dbe.gp.recognition import Unsupported

CLOSED_FORMS: dict[type, Callable[[Any, Surrogate, int], MomentFunction]] = {
    exact.LogExpectedImprovement: partial(analytic.improvement, analytic.log_ei),
    exact.ExpectedImprovement: partial(analytic.improvement, analytic.ei),
    exact.LogProbabilityOfImprovement: partial(analytic.improvement, analytic.log_pi),
    exact.ProbabilityOfImprovement: partial(analytic.improvement, analytic.pi),
    exact.UpperConfidenceBound: analytic.upper_confidence_bound,
    exact.PosteriorMean: analytic.posterior_mean,
    exact.PosteriorStandardDeviation: analytic.standard_deviation,
    exact.LogConstrainedExpectedImprovement: analytic.log_constrained_ei,
    exact.LogProbabilityOfFeasibility: analytic.log_feasibility,
    log.qLogExpectedImprovement: partial(logei.improvement, False),
    log.qLogNoisyExpectedImprovement: partial(logei.improvement, True),
    log.qLogProbabilityOfFeasibility: logei.feasibility,
    sampled.qExpectedImprovement: partial(utilities.improvement, False),
    sampled.qNoisyExpectedImprovement: partial(utilities.improvement, True),
    sampled.qProbabilityOfImprovement: utilities.probability_of_improvement,
    sampled.qSimpleRegret: utilities.simple_regret,
    sampled.qUpperConfidenceBound: utilities.upper_confidence_bound,
    sampled.qLowerConfidenceBound: utilities.upper_confidence_bound,
    multi.qExpectedHypervolumeImprovement: partial(ehvi.improvement, False),
    multi.qNoisyExpectedHypervolumeImprovement: partial(ehvi.improvement, True),
    multi_log.qLogExpectedHypervolumeImprovement: partial(ehvi.improvement, False),
    multi_log.qLogNoisyExpectedHypervolumeImprovement: partial(ehvi.improvement, True),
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
