"""The evidence rule, which sets the strength of a weight decay from the data.

Let the residuals be Gaussian with variance σ², and the weights w have a Gaussian prior of precision α. The
evidence is the likelihood with w integrated out. With the model linearised at the best w, it is stationary
in α where

    α·wᵀw = γ,    γ = Σ s/(s + α·σ²),

and s runs over the eigenvalues of JᵀJ. So γ counts the weights that the data determine, and not the prior.
A cost written as ½·Σ residual² + ½·precision·wᵀw has precision = α·σ², which gives

    precision = σ²·γ/wᵀw.

Since γ, σ² and w depend on the precision in turn, callers alternate between this rule and the fit.

MacKay, D. J. C. (1992). Bayesian interpolation. Neural Computation 4, 415-447.
"""

from ..base.records import Array


def evidence_precision(determined: float, noise_variance: float, weights: Array) -> float:
    """σ²·γ/wᵀw, with γ as `determined`. The small term keeps it finite where all weights are zero."""
    return noise_variance * determined / (weights @ weights + 1e-12)
