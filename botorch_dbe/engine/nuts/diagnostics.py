"""How many independent draws a chain is worth."""

import numpy as np


def effective_sample_size(draws: np.ndarray) -> np.ndarray:
    """n / τ for each column of `n x p` draws, where τ = 1 + 2 Σ_t ρ_t sums the autocorrelations.

    The sum is cut by Geyer's initial monotone sequence. A column that never moves is worth one
    draw, and so is a chain that is too short to tell.
    """
    n, p = draws.shape
    sizes = np.ones(p)
    moves = np.ptp(draws, axis=0) > 0
    if n < 4:
        return sizes
    centred = draws[:, moves] - draws[:, moves].mean(axis=0)
    power = np.abs(np.fft.rfft(centred, 2 * n, axis=0)) ** 2
    autocovariance = np.fft.irfft(power, axis=0)[: n - n % 2]
    rho = autocovariance / autocovariance[0]
    # For a reversible chain, the sums ρ_2k + ρ_2k+1 are positive and decrease.
    pairs = np.minimum.accumulate(np.maximum(rho[0::2] + rho[1::2], 0.0), axis=0)
    tau = 2 * pairs.sum(axis=0) - 1
    sizes[moves] = n / np.maximum(tau, 1 / np.log10(n))  # An estimate of τ near 0 is noise.
    return sizes
