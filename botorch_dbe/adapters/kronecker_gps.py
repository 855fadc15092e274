"""Reads the GPs whose covariance is K ⊗ B, for a kernel K over points and a B over t outputs.

BoTorch samples them by Matheron's rule. Its samples depend on the roots that it takes of K and B,
so each class here takes the same ones, from the model's own caches where it has any.
"""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator import settings, to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator, MaskedLinearOperator
from torch import Tensor

from botorch_dbe.adapters import compat
from botorch_dbe.adapters.inspection import shallow_copy
from botorch_dbe.adapters.recognition import recognise, unusual_setting
from botorch_dbe.errors import Unsupported

Shift = Callable[[Tensor], Tensor]  # Moves K(X, X) by its round-off, if the check asks for that.


class KroneckerGP:
    """A model in eval mode, with n training inputs and N observed cells of the n x t.

    Attributes:
        targets: The N observations.
        observed: Picks those from the flattened `n x t` cells.
        noisy_covariance: That of the observations, `N x N`.
        noise_root: A root of the noise in it.
        outputs: B.
        output_roots: What takes base samples over the outputs to the prior: those of the training
            inputs to the prior there; the same to the prior at new points; the new points' own.
        output_shape: That of the t outputs.
        posterior_class: The class of the model's posterior.
    """

    observed: Any = slice(None)
    noisy_covariance: Any
    noise_root: Any
    outputs: Any
    output_roots: tuple[Any, Any, Any]
    output_shape: torch.Size
    posterior_class: type

    def __init__(self, model: Any, kernel: Any) -> None:
        self.model, self.kernel, self.inputs = model, kernel, model.train_inputs[0]
        self.targets = model.train_targets.flatten()

    def joint_root(self, X: Tensor, shift: Shift) -> tuple[Tensor, Tensor, Tensor]:
        """K(X, inputs), and two blocks of a root of K over the inputs and then X.

        Those are the `n x n` block of the inputs, which has X's batch shape only if it depends
        on X, and the `batch x q x (n + q)` rows of X.
        """
        raise NotImplementedError

    def mean(self, X: Tensor) -> Tensor | float:
        return 0.0

    def solve(self, columns: Tensor) -> Tensor:
        return self.noisy_covariance.solve(columns)

    @property
    def _cells(self) -> int:
        return len(self.inputs) * self.output_shape.numel()

    def split(self, base_samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Those of the prior at the training inputs and at the new points, and of the noise."""
        train, new, noise = base_samples.tensor_split([self._cells, -len(self.targets)], -1)
        return train, new, noise

    def base_sample_shape(self, X: Tensor) -> torch.Size:
        size = self._cells + X.shape[-2] * self.output_shape.numel() + len(self.targets)
        return torch.Size([*X.shape[:-2], size])

    def own_posterior(self, X: Tensor) -> Any:
        """The model's own posterior, before `untransform_posterior`."""
        bare = shallow_copy(self.model)
        bare._modules.pop("outcome_transform", None)
        return bare.posterior(X)

    def untransform_posterior(self, posterior: Any, transformed_X: Tensor) -> Any:
        transform = getattr(self.model, "outcome_transform", None)
        if transform is None:
            return posterior
        return transform.untransform_posterior(posterior, X=transformed_X)

    def untransform_samples(self, samples: Tensor, X: Tensor) -> Tensor:
        return samples


class _MultiTask(KroneckerGP):
    """Roots from eigenvectors, extended to the new points by a root of the Schur complement."""

    def __init__(self, model: Any) -> None:
        super().__init__(model, model.covar_module.data_covar_module)
        K = model.train_full_covar.linear_ops[0]
        self._root = K.root_decomposition(method="diagonalization").root.to_dense()
        self._inverse_root = K.root_inv_decomposition().root.to_dense()
        noise = model.likelihood._shaped_noise_covar(self.inputs.shape)
        self.noisy_covariance = model.train_full_covar + noise
        self.noise_root = noise.root_decomposition().root
        self.outputs = model.covar_module.task_covar_module.covar_matrix
        self.output_roots = (self.outputs.root_decomposition(method="diagonalization").root,) * 3
        self.output_shape = model.train_targets.shape[-1:]
        self.posterior_class = compat.MultitaskGPPosterior

    def joint_root(self, X: Tensor, shift: Shift) -> tuple[Tensor, Tensor, Tensor]:
        cross = self.kernel(X, self.inputs).to_dense()
        left = cross @ self._inverse_root
        schur = to_linear_operator(shift(self.kernel(X).to_dense()) - left @ left.mT)
        return cross, self._root, torch.cat([left, schur.root_decomposition().root.to_dense()], -1)

    def mean(self, X: Tensor) -> Tensor:
        return self.model.mean_module(X)


class _HigherOrder(KroneckerGP):
    """Cholesky roots. K's is taken over all points, so its jitter reaches the training inputs."""

    def __init__(self, model: Any) -> None:
        super().__init__(model, model.covar_modules[0])
        if model.prediction_strategy is None:
            raise Unsupported("a model's first prediction")
        self.noisy_covariance = model.prediction_strategy.lik_train_train_covar.detach()
        K, *latent = self.noisy_covariance.linear_op.linear_ops
        self._K = K.to_dense()
        self.noise_root = self.noisy_covariance.linear_ops[1].sqrt()
        self.outputs = KroneckerProductLinearOperator(*latent)
        self.output_roots = (self.outputs.cholesky(),) * 3
        self.output_shape = model.target_shape
        self.posterior_class = compat.HigherOrderGPPosterior

    def joint_root(self, X: Tensor, shift: Shift) -> tuple[Tensor, Tensor, Tensor]:
        n, cross = len(self.inputs), self.kernel(X, self.inputs).to_dense()
        above = torch.cat([self._K.expand(*X.shape[:-2], n, n), cross.mT], -1)
        below = torch.cat([cross, shift(self.kernel(X).to_dense())], -1)
        root = to_linear_operator(torch.cat([above, below], -2)).cholesky().to_dense()
        return cross, root[..., :n, :n].detach(), root[..., n:, :]

    def solve(self, columns: Tensor) -> Tensor:
        """These settings give an exact solve by the factors' eigenvectors."""
        fast_solves = settings.fast_computations(covar_root_decomposition=False, solves=True)
        with fast_solves, settings.max_cholesky_size(0):
            return super().solve(columns)


class _Latent(KroneckerGP):
    """Cholesky roots. The outputs too are extended, from the training steps to the same steps."""

    def __init__(self, model: Any) -> None:
        super().__init__(model, model.covar_module_X)
        K, B = self.kernel(self.inputs), model.covar_module_T(model.train_T)
        self._root, root = K.cholesky().to_dense(), B.cholesky().to_dense()
        self.outputs = B.to_dense()
        self.output_roots = root, *_extended_cholesky(root, self.outputs, self.outputs)
        self.observed = mask = model.mask_valid
        self._output_mean = model.mean_module_T(model.train_T)
        prior = MaskedLinearOperator(KroneckerProductLinearOperator(K, B), mask, mask)
        self.noisy_covariance = prior.add_diagonal(model.likelihood.noise)
        self.noise_root = self.noisy_covariance.linear_ops[1].sqrt()
        self.output_shape = root.shape[-1:]
        self.posterior_class = compat.LatentKroneckerGPPosterior

    def joint_root(self, X: Tensor, shift: Shift) -> tuple[Tensor, Tensor, Tensor]:
        cross = self.kernel(self.inputs, X).to_dense()
        rows = _extended_cholesky(self._root, cross, shift(self.kernel(X).to_dense()))
        return cross.mT, self._root, torch.cat(rows, -1)

    def mean(self, X: Tensor) -> Tensor:
        return self.model.mean_module_X(X)[..., None] * self._output_mean

    def solve(self, columns: Tensor) -> Tensor:
        """Conjugate gradients stop early, so their answer turns on the layout and last digits."""
        if len(columns) <= settings.max_cholesky_size.value():
            return super().solve(columns)
        with self.model.use_iterative_methods():
            return super().solve(columns.mT.contiguous()[..., None])[..., 0].mT

    def split(self, base_samples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ends = [self._cells, self._cells + len(self.targets)]
        train, noise, new = base_samples.tensor_split(ends, -1)
        return train, new, noise

    def base_sample_shape(self, X: Tensor) -> torch.Size:
        return super().base_sample_shape(X)[-1:]

    def own_posterior(self, X: Tensor) -> Any:
        return self.model.posterior(X)

    def untransform_posterior(self, posterior: Any, transformed_X: Tensor) -> Any:
        return posterior

    def untransform_samples(self, samples: Tensor, X: Tensor) -> Tensor:
        transform = getattr(self.model, "outcome_transform", None)
        return samples if transform is None else transform.untransform(samples, X=X)[0]


def _extended_cholesky(root: Tensor, cross: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """The two blocks of the rows that a Cholesky `root` gains with further points."""
    left = torch.linalg.solve_triangular(root, cross, upper=False).mT
    return left, to_linear_operator(own - left @ left.mT).cholesky().to_dense()


_READERS: dict[type, Callable[[Any], KroneckerGP]] = {
    compat.KroneckerMultiTaskGP: _MultiTask,
    compat.HigherOrderGP: _HigherOrder,
    compat.LatentKroneckerGP: _Latent,
}
KRONECKER_KINDS = tuple(_READERS)


def reader_of(model: Any) -> Callable[[Any], KroneckerGP]:
    """What reads `model` once it has predicted. Raises `Unsupported` if nothing does."""
    reader = _READERS[recognise(model, "model", _READERS)]
    if reader is not _MultiTask:
        recognise(model.likelihood, "likelihood", [compat.GaussianLikelihood])
    if setting := unusual_setting():
        raise Unsupported(setting)
    inputs = model.train_inputs[0]
    if inputs.ndim > 2:
        raise Unsupported(f"no closed form for a batched {type(model).__name__}")
    if len(inputs) > settings.max_cholesky_size.value():
        raise Unsupported("more training inputs than `max_cholesky_size`")
    return reader
