"""Picks the `Loss` for an `mll`, or refuses it with a reason."""

from typing import Any

import gpytorch
import torch
from torch.nn import Parameter

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.likelihood import kronecker
from botorch_dbe.adapters.likelihood.exact import ExactLoss
from botorch_dbe.adapters.likelihood.loss import Loss
from botorch_dbe.adapters.likelihood.pairwise import PairwiseLoss
from botorch_dbe.adapters.likelihood.variational import VariationalLoss
from botorch_dbe.adapters.recognition import recognise, unusual_setting
from botorch_dbe.errors import Unsupported
from botorch_dbe.gp.backend import backend_for
from botorch_dbe.runtime.same_as_botorch import follows_botorch

_LOSSES = {
    compat.ExactMarginalLogLikelihood: ExactLoss,
    compat.LeaveOneOutPseudoLikelihood: ExactLoss,
    compat.VariationalELBO: VariationalLoss,
    compat.PairwiseLaplaceMarginalLogLikelihood: PairwiseLoss,
}


def kind_of_loss(mll: Any) -> Any:
    """The subclass of `Loss` for this `mll`. Its constructor may still refuse the model."""
    kind = _LOSSES[recognise(mll, "loss", _LOSSES)]
    if isinstance(mll.model, tuple(kronecker.MODELS)):
        kind = kronecker.KroneckerLoss
    if kind is not ExactLoss and follows_botorch():
        raise Unsupported(f"under `same_as_botorch()`, BoTorch fits a {type(mll.model).__name__}")
    return kind


def read_loss(mll: Any) -> Loss:
    """The loss of a model in training mode, on the backend that suits it."""
    parameters = [one for one in mll.parameters() if one.requires_grad and one.numel()]
    if not parameters:
        raise Unsupported("the model has nothing to fit")
    kind = kind_of_loss(mll)
    _require_plain(mll)
    if kind is not ExactLoss:
        return kind(mll, parameters)
    device, targets = parameters[0].device, mll.model.train_targets
    work = (
        targets.numel() * targets.shape[-1] ** 2 / 3
    )  # Each GP factorizes and inverts its matrix.
    loss = ExactLoss(mll, parameters, xp := backend_for(device, work))
    # If each evaluation calls the model's own modules, the rest stays beside them.
    if loss.hyper.under_autograd and (beside := backend_for(device)).device != xp.device:
        return ExactLoss(mll, parameters, beside)
    return loss


def _require_plain(mll: Any) -> None:
    """Refuses a model or a setting under which GPyTorch's loss is none of ours."""
    gp, targets = mll.model, getattr(mll.model, "train_targets", None)
    if mll.likelihood is not getattr(gp, "likelihood", mll.likelihood):
        raise Unsupported(f"the loss has a {type(mll.likelihood).__name__} that is not the model's")
    if not getattr(gp, "train_inputs", None) or not torch.is_tensor(targets) or not targets.numel():
        raise Unsupported("the model has no data")
    if isinstance(targets, Parameter) and targets.requires_grad:
        raise Unsupported("the model learns its targets")
    if any(getattr(module, "_added_loss_terms", None) for module in gp.modules()):
        raise Unsupported("the model adds a term to the loss")
    if gpytorch.settings.fast_computations.log_prob.on():
        raise Unsupported("the setting fast_computations is on")
    if reason := unusual_setting():
        raise Unsupported(reason)
