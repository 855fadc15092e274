"""The choice of starts among raw samples. With the same random numbers it is BoTorch's choice."""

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
    """Indices of `n` of the finite `values`, and whether the values told the samples apart."""
    if len(values) <= n:
        return np.resize(np.arange(len(values)), n), True
    nonnegative = nonnegative and not options.get("topn")
    if values.max() <= (0.0 if nonnegative else values.min()):
        return randomness.permutation(len(values))[:n], False
    if options.get("topn"):
        return np.argsort(-values if options.get("largest", True) else values, kind="stable")[
            :n
        ], True

    eta = options.get("eta", 1.0)
    if not nonnegative:
        scaled = values / (size := np.abs(values).max())  # The squares could overflow.
        spread = scaled.std(ddof=1)
        pool = np.arange(len(values))
        logits = (scaled - scaled.max()) * (1.0 / spread if spread * size >= 1e-9 else size)
    elif (positive := values > 0).sum() < n:
        others = np.flatnonzero(~positive)
        positive[others[randomness.permutation(len(others))[: n - positive.sum()]]] = True
        return np.flatnonzero(positive), True
    else:
        alpha = options.get("alpha", 1e-4)
        while len(pool := np.flatnonzero(values >= alpha * values.max())) < n:
            alpha *= 0.1
        logits = values[pool] / values.max() - 1.0
    weights = torch.from_numpy(np.exp(eta * logits)).to(dtype).clamp_min(torch.finfo(dtype).tiny)
    chosen = pool[torch.multinomial(weights, n, generator=randomness.generator).numpy()]
    if values.argmax() not in chosen:
        chosen[-1] = values.argmax()
    return chosen, True
