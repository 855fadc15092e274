"""Chooses starts among raw samples, at random but in favour of high values.

With the same random numbers the choice is that of BoTorch's `initialize_q_batch`,
`initialize_q_batch_nonneg` or `initialize_q_batch_topn`.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_dbe.pipeline.randomness import Randomness


class Selection(NamedTuple):
    """The chosen raw samples.

    Attributes:
        indices: Their `n` indices.
        informative: Whether the values told the samples apart. If not, the choice is uniform.
    """

    indices: np.ndarray
    informative: bool


def select(
    values: np.ndarray,
    n: int,
    options: dict[str, Any],
    nonnegative: bool,
    randomness: Randomness,
    dtype: torch.dtype,
) -> Selection:
    """Chooses `n` of the finite `values`. A draw with weights exp(eta logit) includes the best."""
    if len(values) <= n:
        return Selection(np.resize(np.arange(len(values)), n), informative=True)
    nonnegative = nonnegative and not options.get("topn")
    if values.max() <= (0.0 if nonnegative else values.min()):
        return Selection(randomness.permutation(len(values))[:n], informative=False)
    if options.get("topn"):
        keys = -values if options.get("largest", True) else values
        return Selection(np.argsort(keys, kind="stable")[:n], informative=True)

    if nonnegative:
        positive = values > 0
        if positive.sum() < n:
            others = np.flatnonzero(~positive)
            added = randomness.permutation(len(others))[: n - positive.sum()]
            positive[others[added]] = True
            return Selection(np.flatnonzero(positive), informative=True)
        # logit = value / max - 1, among the values of at least alpha max.
        alpha = options.get("alpha", 1e-4)
        while np.count_nonzero(values >= alpha * values.max()) < n:
            alpha *= 0.1
        pool = np.flatnonzero(values >= alpha * values.max())
        logits = values[pool] / values.max() - 1.0
    else:
        # logit = (value - max) / std, without the division if std is negligible.
        size = np.abs(values).max()
        scaled = values / size  # The squares could overflow.
        std = scaled.std(ddof=1)
        factor = 1.0 / std if std * size >= 1e-9 else size
        pool = np.arange(len(values))
        logits = (scaled - scaled.max()) * factor
    eta = options.get("eta", 1.0)
    weights = torch.from_numpy(np.exp(eta * logits)).to(dtype).clamp_min(torch.finfo(dtype).tiny)
    chosen = pool[torch.multinomial(weights, n, generator=randomness.generator).numpy()]
    if values.argmax() not in chosen:
        chosen[-1] = values.argmax()
    return Selection(chosen, informative=True)
