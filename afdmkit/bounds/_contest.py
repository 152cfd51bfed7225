"""Which of several noisy peaks comes out highest.

A peak is the output Z = m + noise of a matched filter, turned so that its height m is real. Peak 0,
the leader, is the highest, and the others are its rivals. Leading axes are separate contests.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from afdmkit._arrays import Complex, Real

# The leader's noise, in standard deviations, and its normal weights. Seven reach below 1e-11.
_FADES = np.linspace(-7, 7, 43)
_FADE_WEIGHTS = special.softmax(-(_FADES**2) / 2)
# Keeps a rival's chance a smooth function of the fade, which the weights above need.
_MOST_SHARED = 0.85
_NEWTON_STEPS = 5
_NEARLY_EVEN = 1e-3
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Contest:
    """K peaks, of which each has `free` parameters. All arrays are (..., K).

    `covariances` are those of each peak's noise with the leader's, and `kurtosis` is the excess
    kurtosis of the leader's height less the peak's. A rival stands for `copies` independent peaks.
    """

    heights: Real
    variances: Real
    covariances: Complex
    kurtosis: Real
    copies: Real
    free: int

    def win_probabilities(self) -> Real:
        """The chance (..., K) that each peak is the highest.

        Adding up each rival's chance against the leader overshoots, because a leader that fades
        loses to many at once. So the rivals are taken as independent given that fade t ~ N(0, 1):

            P(rival j beats the leader | t) = Phi((z_j + sqrt(s_j) t) / sqrt(1 - s_j)),

        where Phi(z_j) is its chance alone, and s_j the leader's share of the pair's noise. This
        changes nothing for one rival, and gives K peaks of noise alone 1 / K each.
        """
        # The Cornish-Fisher term: the echoes of a few QPSK symbols have shorter tails than noise.
        own = self.variances[..., :1]
        spreads = own + self.variances[..., 1:] - 2 * self.covariances[..., 1:].real
        leads = (self.heights[..., :1] - self.heights[..., 1:]) / np.sqrt(
            abs(spreads) / 2 + _ROUNDING * own
        )
        scores = self._normal_scores() + self.kurtosis[..., 1:] * leads**3 / 24
        shared = np.minimum(own / (own + self.variances[..., 1:]), _MOST_SHARED)[..., None]
        given_fade = (scores[..., None] + np.sqrt(shared) * _FADES) / np.sqrt(1 - shared)
        hazards = -self.copies[..., 1:, None] * special.log_ndtr(-given_fade)
        total = hazards.sum(axis=-2, keepdims=True)
        rivals = (hazards * special.exprel(-total)) @ _FADE_WEIGHTS
        return np.concatenate([np.exp(-total) @ _FADE_WEIGHTS, rivals], axis=-1)

    def _normal_scores(self) -> Real:
        """z (..., K - 1) such that Phi(z) = P(|Z_j|^2 > |Z_0|^2) in Gaussian noise.

        Diagonalising the pair's covariance makes |Z_j|^2 - |Z_0|^2 the difference of independent
        chi-squares. Each has two degrees of freedom for the gain, and one for every coordinate
        along which a peak can move to catch more noise.
        """
        unit = self.variances[..., :1] + self.variances[..., 1:]
        leader, rival = self.heights[..., :1] / np.sqrt(unit), self.heights[..., 1:] / np.sqrt(unit)
        own, cross = self.variances[..., :1] / unit, self.covariances[..., 1:] / unit
        # The allowance for rounding makes an exact alias an even contest.
        spread = np.sqrt(np.abs(1 - 4 * abs(cross) ** 2) + _ROUNDING)
        u = np.maximum(spread + 1 - 2 * own, _ROUNDING) / 2
        v = np.maximum(spread - 1 + 2 * own, _ROUNDING) / 2
        lead = leader**2 - rival**2
        weighted = own * leader**2 + (1 - own) * rival**2 - 2 * cross.real * leader * rival
        a, b = np.maximum([weighted - v * lead, weighted + u * lead], 0) / spread
        return _saddlepoint_score(u, a, v, b, self.free / 2)


def _saddlepoint_score(u: Real, a: Real, v: Real, b: Real, order: float) -> Real:
    """z such that Phi(z) = P(X > Y), by the saddlepoint formula of Barndorff-Nielsen.

    X and Y are the energies of L = `order` complex Gaussians each, with variances u and v about
    means of energy a and b. The cumulant generating function of X - Y is

        K(s) = s a / x - s b / y - L ln(x y),    x = 1 - s u,    y = 1 + s v.

    Where K'(s) = 0, z = -r - ln(s sqrt(K'') / r) / r, with r = sign(s) sqrt(-2 K).
    """
    # Newton's method works on ln(y / x), in which the condition is nearly linear.
    ratio = np.ones_like(a)
    for _ in range(_NEWTON_STEPS):
        x = (u + v) / (v + u * ratio)
        y = ratio * x
        rise, fall = order * u * x + a, order * v * y + b
        slope = (u * y * (1 + a / rise) + v * x * (1 + b / fall)) / (u + v)
        ratio = ratio * (fall / (rise * ratio**2)) ** (1 / slope)
    # At s = 0 the formula is 0 / 0.
    least = _NEARLY_EVEN / np.sqrt(1 + (a + b) / (u + v))
    ratio = np.where(abs(ratio - 1) < least, 1 + least, ratio)
    s, x = (ratio - 1) / (v + u * ratio), (u + v) / (v + u * ratio)
    y = ratio * x
    # This is s K'(s) - K(s), in which the large terms have already cancelled.
    exponent = s**2 * (a * u / x**2 + b * v / y**2)
    exponent += order * (s * u / x - s * v / y + np.log(x * y))
    curvature = order * ((u / x) ** 2 + (v / y) ** 2) + 2 * (a * u / x**3 + b * v / y**3)
    root = np.sign(s) * np.sqrt(2 * exponent)
    score: Real = -root - np.log(s * np.sqrt(curvature) / root) / root
    return score
