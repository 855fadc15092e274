"""The head stage: from moments to the acquisition value, by the function's exact type."""

from collections.abc import Callable
from functools import partial
from typing import Any

from botorch.acquisition import analytic as exact
from botorch.acquisition import logei
from botorch.acquisition.monte_carlo import qUpperConfidenceBound
from botorch.acquisition.multi_objective import logei as multi

from botorch_dbe.gp.reading import Surrogate
from botorch_dbe.heads import analytic, hypervolume, scalar_utilities
from botorch_dbe.heads.head import Head

HEADS: dict[type, Callable[[Any, Surrogate, int], Head]] = {
    exact.LogExpectedImprovement: partial(analytic.improvement, analytic.log_ei),
    exact.ExpectedImprovement: partial(analytic.improvement, analytic.ei),
    exact.LogProbabilityOfImprovement: partial(analytic.improvement, analytic.log_pi),
    exact.ProbabilityOfImprovement: partial(analytic.improvement, analytic.pi),
    exact.UpperConfidenceBound: analytic.upper_confidence_bound,
    exact.PosteriorMean: analytic.posterior_mean,
    exact.LogConstrainedExpectedImprovement: analytic.log_constrained_ei,
    exact.LogProbabilityOfFeasibility: analytic.log_feasibility,
    logei.qLogExpectedImprovement: scalar_utilities.log_ei,
    logei.qLogNoisyExpectedImprovement: scalar_utilities.log_noisy_ei,
    logei.qLogProbabilityOfFeasibility: scalar_utilities.log_feasibility,
    qUpperConfidenceBound: scalar_utilities.upper_confidence_bound,
    multi.qLogExpectedHypervolumeImprovement: hypervolume.log_ehvi,
    multi.qLogNoisyExpectedHypervolumeImprovement: hypervolume.log_noisy_ehvi,
}
