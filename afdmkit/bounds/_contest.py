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
# The saddlepoint's condition is nearly linear, so a few steps solve it.
_NEWTON_STEPS = 5
# A saddlepoint is kept this many standard deviations from 0, where its formula is 0 / 0.
_NEARLY_EVEN = 1e-3
# Differences of variances are only known to about this share of them.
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
        own, rivals = self.variances[..., :1], self.variances[..., 1:]
        z = (self._normal_scores() + self._tail_correction())[..., None]
        s = np.minimum(own / (own + rivals), _MOST_SHARED)[..., None]
        given_fade = (z + np.sqrt(s) * _FADES) / np.sqrt(1 - s)

        # Given the fade, the leader outlasts rival j with a chance of exp(-hazard_j), and all of
        # them with exp(-total). The rivals share the rest in proportion to their hazards.
        hazards = -self.copies[..., 1:, None] * special.log_ndtr(-given_fade)
        total = hazards.sum(axis=-2, keepdims=True)
        leader_wins = np.exp(-total)
        rival_wins = hazards * special.exprel(-total)  # hazard (1 - exp(-total)) / total
        return np.concatenate([leader_wins @ _FADE_WEIGHTS, rival_wins @ _FADE_WEIGHTS], axis=-1)

    def _tail_correction(self) -> Real:
        """The Cornish-Fisher term, kurtosis lead^3 / 24, for a lead in standard deviations.

        The echoes of a few QPSK symbols have shorter tails than Gaussian noise has.
        """
        own = self.variances[..., :1]
        spreads = own + self.variances[..., 1:] - 2 * self.covariances[..., 1:].real
        deviations = np.sqrt(abs(spreads) / 2 + _ROUNDING * own)
        leads = (self.heights[..., :1] - self.heights[..., 1:]) / deviations
        return self.kurtosis[..., 1:] * leads**3 / 24

    def _normal_scores(self) -> Real:
        """z (..., K - 1) such that Phi(z) = P(|Z_j|^2 > |Z_0|^2) in Gaussian noise.

        Diagonalising the pair's covariance makes |Z_j|^2 - |Z_0|^2 the difference of independent
        chi-squares. Each has two degrees of freedom for the gain, and one for every coordinate
        along which a peak can move to catch more noise. In units that make the two variances add
        up to 1, with the leader's variance w, the covariance c and the heights m_0 and m_j, they
        have the variances u and v, and means of energy a and b:

            d = sqrt(1 - 4 |c|^2),    u = (d + 1 - 2 w) / 2,    v = (d - 1 + 2 w) / 2,
            q = w m_0^2 + (1 - w) m_j^2 - 2 Re(c) m_0 m_j,
            a = (q - v (m_0^2 - m_j^2)) / d,    b = (q + u (m_0^2 - m_j^2)) / d.
        """
        unit = self.variances[..., :1] + self.variances[..., 1:]
        leader, rival = self.heights[..., :1] / np.sqrt(unit), self.heights[..., 1:] / np.sqrt(unit)
        w, c = self.variances[..., :1] / unit, self.covariances[..., 1:] / unit
        # The allowance for rounding makes an exact alias an even contest.
        d = np.sqrt(np.abs(1 - 4 * abs(c) ** 2) + _ROUNDING)
        u = np.maximum(d + 1 - 2 * w, _ROUNDING) / 2
        v = np.maximum(d - 1 + 2 * w, _ROUNDING) / 2
        q = w * leader**2 + (1 - w) * rival**2 - 2 * c.real * leader * rival
        lead = leader**2 - rival**2
        a, b = np.maximum([q - v * lead, q + u * lead], 0) / d
        return _saddlepoint_score(u, a, v, b, self.free / 2)


def _saddlepoint_score(u: Real, a: Real, v: Real, b: Real, order: float) -> Real:
    """z such that Phi(z) = P(X > Y), by the saddlepoint formula of Barndorff-Nielsen.

    X and Y are the energies of L = `order` complex Gaussians each, with variances u and v about
    means of energy a and b. The cumulant generating function of X - Y is

        K(s) = s a / x - s b / y - L ln(x y),    x = 1 - s u,    y = 1 + s v.

    Where K'(s) = 0, z = -r - ln(s sqrt(K'') / r) / r, with r = sign(s) sqrt(-2 K).
    """
    # K'(s) = rise / x^2 - fall / y^2, so the condition is (y / x)^2 = fall / rise. Newton's method
    # works on the logarithm of the `ratio` y / x, in which that is nearly linear.
    ratio = np.ones_like(a)
    for _ in range(_NEWTON_STEPS):
        x = (u + v) / (v + u * ratio)
        y = ratio * x
        rise, fall = order * u * x + a, order * v * y + b
        slope = (u * y * (1 + a / rise) + v * x * (1 + b / fall)) / (u + v)
        ratio = ratio * (fall / (rise * ratio**2)) ** (1 / slope)
    least = _NEARLY_EVEN / np.sqrt(1 + (a + b) / (u + v))
    ratio = np.where(abs(ratio - 1) < least, 1 + least, ratio)
    s, x = (ratio - 1) / (v + u * ratio), (u + v) / (v + u * ratio)
    y = ratio * x
    # This is -K(s) as s K'(s) - K(s), in which the large terms have already cancelled.
    exponent = s**2 * (a * u / x**2 + b * v / y**2)
    exponent += order * (s * u / x - s * v / y + np.log(x * y))
    # This is K''(s).
    curvature = order * ((u / x) ** 2 + (v / y) ** 2) + 2 * (a * u / x**3 + b * v / y**3)
    root = np.sign(s) * np.sqrt(2 * exponent)
    score: Real = -root - np.log(s * np.sqrt(curvature) / root) / root
    return score
