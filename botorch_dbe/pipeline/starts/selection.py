"""Chooses starts among raw samples, at random but in favour of high values.

With the same random numbers the choice is that of BoTorch's `initialize_q_batch`,
`initialize_q_batch_nonneg` or `initialize_q_batch_topn`.
"""

from typing import Any

import numpy as np
import torch

from botorch_dbe.pipeline.randomness import Randomness


def select(
    values: np.ndarray,
    n: int,
    options: dict[str, Any],
    nonnegative: bool,
    randomness: Randomness,
    dtype: torch.dtype,
) -> tuple[np.ndarray, bool]:
    """Chooses `n` of the finite `values`. A draw with weights exp(eta logit) includes the best.

    Returns:
        Their indices, and whether the values told the samples apart. If not, the choice is uniform.
    """
    if len(values) <= n:
        return np.resize(np.arange(len(values)), n), True
    nonnegative = nonnegative and not options.get("topn")
    if values.max() <= (0.0 if nonnegative else values.min()):
        return randomness.permutation(len(values))[:n], False
    if options.get("topn"):
        keys = -values if options.get("largest", True) else values
        return np.argsort(keys, kind="stable")[:n], True

    if nonnegative:
        positive = values > 0
        if positive.sum() < n:
            others = np.flatnonzero(~positive)
            added = randomness.permutation(len(others))[: n - positive.sum()]
            positive[others[added]] = True
            return np.flatnonzero(positive), True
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
    return chosen, True
