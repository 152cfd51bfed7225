"""Moving targets, a Kalman tracker, its posterior CRB, and GOSPA.

A state is [range, velocity] in m and m/s. With antennas, [angle, angle rate] follow, in degrees
and degrees per second. A measurement is a state without the angle's rate.
"""

from afdmkit.tracking._gospa import Gospa, gospa
from afdmkit.tracking._kalman import KalmanTracker, Tracks
from afdmkit.tracking._measurements import measurement_covariance, measurements
from afdmkit.tracking._motion import Motion
from afdmkit.tracking._posterior import posterior_crb

__all__ = [
    "Gospa",
    "KalmanTracker",
    "Motion",
    "Tracks",
    "gospa",
    "measurement_covariance",
    "measurements",
    "posterior_crb",
]
