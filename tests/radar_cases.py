"""Bursts and arrays with dense matrices and finite differences, and the scenes that test them."""

import dataclasses
import json
from pathlib import Path

import numpy as np
from bounds_cases import SMALL_LINKS
from dense import Dense, gain
from scipy.linalg import block_diag

from afdmkit.model import Link, random_targets

REFERENCE = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "data" / "radar.json").read_text())["cases"]
}
RESULTS = {"name", "targets", "last_pilot_echo", "crb", "mcrb", "crb_known_data"}
SHAPES = [(1, 3), (3, 1), (2, 2)]
"""Antennas and burst."""


def reference(name):
    case = REFERENCE[name]
    settings = {key: value for key, value in case.items() if key not in RESULTS}
    return np.array(case["targets"], float), Link.paper(**settings)


def small_scene(name, antennas, burst, count=2):
    """One of `SMALL_LINKS` as a radar whose targets migrate by tenths of a bin, and a scene."""
    link = dataclasses.replace(
        SMALL_LINKS[name],
        antennas=antennas,
        antenna_spacing=0.45,
        burst=burst,
        prefix=7,
        sample_rate=1e9,
        carrier=1e10,
    )
    rng = np.random.default_rng([antennas, burst, *name.encode()])
    angles = 60 if antennas > 1 else None
    targets = random_targets(rng, 1, count, l_max=4, max_angle=angles)[0]
    targets[:, :2] += 0.3 * np.sign(targets[:, :2])
    targets[:, 3] += rng.uniform(0.2, 0.8, count)
    return targets, link


def slopes(function, values, step=5e-4):
    """Fourth-order central differences by each of `values`."""
    values = np.asarray(values, float)
    nudges = step * np.eye(values.size).reshape(-1, *values.shape)

    def difference(nudge):
        return function(values + nudge) - function(values - nudge)

    return np.array([8 * difference(nudge) - difference(2 * nudge) for nudge in nudges]) / (
        12 * step
    )


class DenseRadar:
    """y = H x + w, with every frame and antenna in one vector, in real and imaginary parts."""

    def __init__(self, link):
        self.link, self.frame = link, Dense(link)
        self.pilot = np.tile(link.layout.pilot, link.burst)
        self.data = np.tile(link.layout.data, link.burst)

    def channel(self, targets):
        link, frames = self.link, []
        for m in range(link.burst):
            start, matrix = m * (link.n + link.prefix) / link.n, 0
            for target in targets:
                doppler, delay = target[2:4]
                sine = np.sin(np.deg2rad(target[4])) if link.antennas > 1 else 0
                across = np.exp(2j * np.pi * link.antenna_spacing * np.arange(link.antennas) * sine)
                moved = delay + doppler * start * link.sample_rate / link.carrier
                path = self.frame.path(doppler, moved) * np.exp(-2j * np.pi * doppler * start)
                matrix = matrix + gain(target) * np.kron(across[:, None], path)
            frames.append(matrix)
        return block_diag(*frames)

    def mean(self, targets, sent=None):
        return _stacked(self.channel(targets) @ (self.pilot if sent is None else sent))

    def leak(self, targets):
        """What each real degree of freedom of the data adds to y."""
        columns = self.channel(targets)[:, self.data]
        if not self.link.layout.constellation.real:
            columns = np.hstack([columns, 1j * columns]) / np.sqrt(2)
        return _stacked(columns)

    def covariance(self, targets):
        leak = self.leak(targets)
        return leak @ leak.T + np.eye(len(leak)) * self.link.noise_variance / 2

    def crb(self, targets):
        precision, means = np.linalg.inv(self.covariance(targets)), slopes(self.mean, targets)
        changes = slopes(self.leak, targets) @ self.leak(targets).T
        products = precision @ (changes + changes.mT)
        traces = products.reshape(len(means), -1) @ products.mT.reshape(len(means), -1).T
        return np.linalg.inv(means @ precision @ means.T + traces / 2)

    def crb_known_data(self, targets, sent=None):
        rows = slopes(lambda nudged: self.mean(nudged, sent), targets)
        if sent is None:
            rows = np.hstack([rows, slopes(self.leak, targets).reshape(len(rows), -1)])
        return np.linalg.inv(rows @ rows.T) * self.link.noise_variance / 2

    def mcrb(self, targets):
        fit = np.linalg.pinv(slopes(self.mean, targets).T)
        return fit @ self.covariance(targets) @ fit.T

    def sequential(self, targets, pseudotrue, free):
        """Each step's gradient and MCRB, and the propagated covariance, in the `free` columns."""
        residual, gradients, curvatures, rows = self.mean(targets), [], [], []
        for found in pseudotrue[:, None]:

            def gradient(target, searched=residual):
                return slopes(self.mean, target) @ (self.mean(target) - searched)

            gradients.append(gradient(found)[free])
            curvatures.append(slopes(gradient, found)[np.ix_(free, free)])
            rows.extend(slopes(self.mean, found)[free])
            residual = residual - self.mean(found)
        rows = np.array(rows)
        k, j = rows @ self.covariance(targets) @ rows.T, np.tril(rows @ rows.T)
        blocks = [np.s_[i : i + len(free), i : i + len(free)] for i in range(0, len(j), len(free))]
        for block, curvature in zip(blocks, curvatures, strict=True):
            j[block] = curvature
        steps = [_sandwich(j[block], k[block]) for block in blocks]
        return np.array(gradients), np.array(steps), _sandwich(j, k)


def _stacked(values):
    return np.concatenate([values.real, values.imag])


def _sandwich(j, k):
    return np.linalg.solve(j, np.linalg.solve(j, k).T)
