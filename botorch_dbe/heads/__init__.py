"""Acquisition functions as functions of moments, by the function's type."""

from collections.abc import Callable
from functools import partial
from typing import Any

from botorch.acquisition import analytic as exact
from botorch.acquisition import logei, qKnowledgeGradient
from botorch.acquisition import monte_carlo as sampled
from botorch.acquisition.multi_objective import logei as multi_log
from botorch.acquisition.multi_objective import monte_carlo as multi

from botorch_dbe.gp.surrogate import Surrogate
from botorch_dbe.heads import analytic, hypervolume, log_utilities, plain_utilities
from botorch_dbe.heads.head import Head
from botorch_dbe.heads.knowledge_gradient import knowledge_gradient

HEADS: dict[type, Callable[[Any, Surrogate, int], Head]] = {
    exact.LogExpectedImprovement: partial(analytic.improvement, analytic.log_ei),
    exact.ExpectedImprovement: partial(analytic.improvement, analytic.ei),
    exact.LogProbabilityOfImprovement: partial(analytic.improvement, analytic.log_pi),
    exact.ProbabilityOfImprovement: partial(analytic.improvement, analytic.pi),
    exact.UpperConfidenceBound: analytic.upper_confidence_bound,
    exact.PosteriorMean: analytic.posterior_mean,
    exact.PosteriorStandardDeviation: analytic.standard_deviation,
    exact.LogConstrainedExpectedImprovement: analytic.log_constrained_ei,
    exact.LogProbabilityOfFeasibility: analytic.log_feasibility,
    logei.qLogExpectedImprovement: partial(log_utilities.improvement, False),
    logei.qLogNoisyExpectedImprovement: partial(log_utilities.improvement, True),
    logei.qLogProbabilityOfFeasibility: log_utilities.feasibility,
    sampled.qExpectedImprovement: partial(plain_utilities.improvement, False),
    sampled.qNoisyExpectedImprovement: partial(plain_utilities.improvement, True),
    sampled.qProbabilityOfImprovement: plain_utilities.probability_of_improvement,
    sampled.qSimpleRegret: plain_utilities.simple_regret,
    sampled.qUpperConfidenceBound: plain_utilities.upper_confidence_bound,
    sampled.qLowerConfidenceBound: plain_utilities.upper_confidence_bound,
    multi.qExpectedHypervolumeImprovement: partial(hypervolume.improvement, False),
    multi.qNoisyExpectedHypervolumeImprovement: partial(hypervolume.improvement, True),
    multi_log.qLogExpectedHypervolumeImprovement: partial(hypervolume.improvement, False),
    multi_log.qLogNoisyExpectedHypervolumeImprovement: partial(hypervolume.improvement, True),
    qKnowledgeGradient: knowledge_gradient,
}
