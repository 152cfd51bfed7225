"""The paper's equations as written, with N x N matrices and none of the library's fast code.

Only settings are read from a `Link`. Parameters are [Re h, Im h, k, l], target by target.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment, minimize
from textbook import pulse_taps

from afdmkit.model import Afdm, Otfs

FREE = {"none": 4, "delay": 3, "doppler_delay": 2}


def dft(n):
    return np.exp(-2j * np.pi * (np.outer(np.arange(n), np.arange(n)) % n) / n) / np.sqrt(n)


def waveform_matrix(waveform):
    """A, from its definition for the stock waveforms and column by column for any other."""
    n = waveform.n
    if isinstance(waveform, Afdm):
        squares = np.arange(n) ** 2
        first, second = (np.exp(-2j * np.pi * c * squares) for c in (waveform.c1, waveform.c2))
        return second[:, None] * dft(n) * first
    if isinstance(waveform, Otfs):
        return np.kron(dft(n // waveform.delay_bins), np.eye(waveform.delay_bins))
    return waveform.from_time(np.eye(n, dtype=complex)).T


def gain(target):
    return target[0] + 1j * target[1]


class Dense:
    """The model and the bounds of one link."""

    def __init__(self, link):
        self.link, self.pilot, self.data = link, link.layout.pilot, link.layout.data
        self.dft, transform = dft(link.n), waveform_matrix(link.waveform)
        self.to_spectrum = self.dft @ transform.conj().T
        self.to_observed = transform[link.observed]
        self.time = np.arange(link.n)
        self.bins = (
            self.time if link.delay_model == "one_sided" else np.fft.fftfreq(link.n) * link.n
        )

    def _ramps(self, doppler, delay, by_doppler, by_delay):
        rate = -2j * np.pi / self.link.n
        in_time = (rate * self.time) ** by_doppler * np.exp(rate * self.time * doppler)
        if not self.link.rolloff:
            return in_time, (rate * self.bins) ** by_delay * np.exp(rate * self.bins * delay)
        n, rolloff = self.link.n, self.link.rolloff
        taps = [pulse_taps(lag, n, rolloff, by_delay) for lag in np.ravel(delay)]
        return in_time, np.fft.fft(taps).reshape(*np.shape(delay)[:-1], n)

    def path(self, doppler, delay, by_doppler=0, by_delay=0):
        """B = A D(k) F^H D(l) F A^H, or one of its derivatives."""
        in_time, in_frequency = self._ramps(doppler, delay, by_doppler, by_delay)
        return (self.to_observed * in_time) @ (self.dft.conj() * in_frequency) @ self.to_spectrum

    def echo(self, doppler, delay, by_doppler=0, by_delay=0):
        """v = B x_p, or one of its derivatives."""
        in_time, in_frequency = self._ramps(doppler, delay, by_doppler, by_delay)
        spectrum = in_frequency * (self.to_spectrum @ self.pilot)
        return self.to_observed @ (in_time * (spectrum.conj() @ self.dft).conj())

    def channel(self, targets):
        return sum(gain(target) * self.path(*target[2:]) for target in targets)

    def slopes(self, targets, of=None):
        """The derivatives of H by each parameter, or with `of=self.echo` those of the mean."""
        of, rows = of or self.path, []
        for target in targets:
            plain, h = of(*target[2:]), gain(target)
            rows += [plain, 1j * plain, h * of(*target[2:], 1, 0), h * of(*target[2:], 0, 1)]
        return np.array(rows)

    def moments(self, targets):
        """The mean, covariance and pseudo-covariance of y."""
        channel = self.channel(targets)
        leak = channel * self.data
        covariance = leak @ leak.conj().T + self.link.noise_variance * np.eye(len(channel))
        pseudo = leak @ leak.T if self.link.layout.constellation.real else 0 * covariance
        return channel @ self.pilot, covariance, pseudo

    def derivatives(self, targets):
        """The derivatives of `moments` by each parameter; the last is None for circular data."""
        leak, slopes = self.channel(targets) * self.data, self.slopes(targets)
        half = slopes @ leak.conj().T
        pseudo = slopes @ leak.T if self.link.layout.constellation.real else None
        return (
            slopes @ self.pilot,
            half + half.conj().mT,
            None if pseudo is None else pseudo + pseudo.mT,
        )

    def crb(self, targets):
        """Slepian-Bangs, on [y, conj(y)] when the data are not circular."""
        _, covariance, pseudo = self.moments(targets)
        means, changes, pseudo_changes = self.derivatives(targets)
        weights = 2, 1
        if pseudo_changes is not None:
            covariance, changes = _augment(covariance, pseudo), _augment(changes, pseudo_changes)
            means, weights = np.hstack([means, means.conj()]), (1, 0.5)
        precision = np.linalg.inv(covariance)
        products = precision @ changes
        traces = products.reshape(len(means), -1) @ products.mT.reshape(len(means), -1).T
        fisher = weights[0] * means.conj() @ precision @ means.T + weights[1] * traces
        return np.linalg.inv(fisher.real)

    def crb_known_data(self, targets, sent):
        slopes = self.slopes(targets)
        means = slopes @ (self.pilot if sent is None else sent)
        if sent is None:
            means = np.hstack([means, (slopes * self.data).reshape(len(means), -1)])
        return np.linalg.inv(2 * (means.conj() @ means.T).real / self.link.noise_variance)

    def _k(self, jacobian, targets):
        _, covariance, pseudo = self.moments(targets)
        return 2 * (jacobian.conj() @ (covariance @ jacobian.T + pseudo @ jacobian.conj().T)).real

    def mcrb(self, targets):
        jacobian = self.slopes(targets, self.echo)
        return _sandwich(2 * (jacobian.conj() @ jacobian.T).real, self._k(jacobian, targets))

    def step_curvature(self, target, residual):
        """The paper's J_i (4, 4), where `residual` is the true mean minus the assumed one."""
        jacobian, h = self.slopes([target], self.echo), gain(target)
        second = np.zeros((4, 4, len(residual)), complex)
        for column, order in ((2, (1, 0)), (3, (0, 1))):
            second[0, column] = second[column, 0] = self.echo(*target[2:], *order)
            second[1, column] = second[column, 1] = 1j * second[0, column]
        second[2, 2], second[3, 3] = (h * self.echo(*target[2:], *by) for by in ((2, 0), (0, 2)))
        second[2, 3] = second[3, 2] = h * self.echo(*target[2:], 1, 1)
        return 2 * (jacobian.conj() @ jacobian.T - second.conj() @ residual).real

    def fit_one(self, signal, known, free):
        """The least-squares target: an eighth-bin grid, a bounded climb, then Newton steps."""
        ranges = [self.link.doppler_range, self.link.delay_range]
        ranges[free - 2 :] = [(value, value) for value in known[free:]]
        dopplers, delays = (np.linspace(a, b, round(8 * (b - a)) + 1) for a, b in ranges)
        in_time, in_frequency = self._ramps(dopplers[:, None], delays[:, None], 0, 0)
        delayed = (in_frequency * (self.to_spectrum @ self.pilot)) @ self.dft.conj()
        surface = np.abs((in_time * (signal.conj() @ self.to_observed)) @ delayed.T)
        if self.link.window or self.link.rolloff:
            surface /= np.linalg.norm((in_time[:, None] * delayed) @ self.to_observed.T, axis=-1)

        def misfit(place):
            echo = self.echo(*place)
            return -abs(np.vdot(echo, signal)) / np.linalg.norm(echo) / surface.max()

        starts = np.argwhere(surface >= np.sort(surface, axis=None)[-min(4, surface.size)])
        place = np.array(known[2:], float)
        if free > 2:
            fits = [minimize(misfit, [dopplers[i], delays[j]], bounds=ranges) for i, j in starts]
            place = min(fits, key=lambda fit: fit.fun).x
        echo = self.echo(*place)
        h = np.vdot(echo, signal) / np.vdot(echo, echo)
        target = np.array([h.real, h.imag, *place])
        for _ in range(3):
            residual = signal - gain(target) * self.echo(*target[2:])
            score = 2 * (self.slopes([target], self.echo).conj() @ residual).real
            curvature = self.step_curvature(target, residual)
            target[:free] += np.linalg.solve(curvature[:free, :free], score[:free])
        return target

    def sequential(self, targets, prior="none"):
        """Case 2, in step order. Matrices hold the free parameters only."""
        targets, free = np.asarray(targets, float), FREE[prior]
        order = np.argsort(-np.abs(gain(targets.T)), kind="stable")
        residual = sum(gain(target) * self.echo(*target[2:]) for target in targets)
        pseudotrue, curvatures = [], []
        for known in targets[order]:
            found = self.fit_one(residual, known, free)
            residual = residual - gain(found) * self.echo(*found[2:])
            pseudotrue.append(found)
            curvatures.append(self.step_curvature(found, residual)[:free, :free])
        pseudotrue = np.array(pseudotrue)
        if prior == "none":
            distances = ((pseudotrue[:, None, 2:] - targets[:, 2:]) ** 2).sum(axis=-1)
            order = linear_sum_assignment(distances)[1]
        jacobian = self.slopes(pseudotrue, self.echo)[np.arange(targets.size) % 4 < free]
        k, j = self._k(jacobian, targets), np.tril(2 * (jacobian.conj() @ jacobian.T).real)
        blocks = [np.s_[i : i + free, i : i + free] for i in range(0, len(j), free)]
        for block, curvature in zip(blocks, curvatures, strict=True):
            j[block] = curvature
        return {
            "target_of_step": order,
            "pseudotrue": pseudotrue,
            "bias": targets[order] - pseudotrue,
            "mcrb": np.array([_sandwich(j[block], k[block]) for block in blocks]),
            "propagated": _sandwich(j, k),
        }


def _augment(covariance, pseudo):
    return np.block([[covariance, pseudo], [pseudo.conj(), covariance.conj()]])


def _sandwich(j, k):
    inverse = np.linalg.inv(j)
    return inverse @ k @ inverse.T
