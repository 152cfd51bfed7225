"""Ways to call every estimator alike, and to score it."""

import numpy as np

from afdmkit.estimation import data_aided, joint, known_data, ml, sequential
from afdmkit.model import match_targets

ESTIMATORS = {
    "sequential": lambda received, sent, link, count: sequential(received, link, count),
    "joint": lambda received, sent, link, count: joint(received, link, count),
    "ml": lambda received, sent, link, count: ml(received, link, count),
    "known_data": known_data,
    "data_aided": lambda received, sent, link, count: data_aided(received, link, count),
}


def errors(estimates, truth):
    """Each true target's error, (F, P, 4)."""
    rows = match_targets(estimates.targets, truth)
    return np.take_along_axis(estimates.targets, rows[..., None], axis=1) - truth


def total_mse(estimates, truth):
    return (errors(estimates, truth) ** 2).sum(axis=(1, 2)).mean()


def found(estimates):
    """The number of targets in each frame."""
    return np.isfinite(estimates.targets[..., 0]).sum(axis=1)
