"""Draw the pictures of docs/primer.md into docs/images."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from afdmkit import bounds, estimation
from afdmkit.model import Afdm, Link, Ofdm, propagate

Conversion = Callable[[ArrayLike], ArrayLike]

IMAGES = Path(__file__).resolve().parents[1] / "images"
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
SCENE = np.array([[0.62, -0.31, 0.35, 2], [-0.18, 0.44, -0.72, 5], [0.21, 0.19, 0.08, 9]])
SAMPLE_RATE, CARRIER, LIGHT_SPEED = 15.36e6, 50e9, 299_792_458
# A small frame keeps single bins visible.
N = 32
WAVEFORMS = {"OFDM": Ofdm(N), "AFDM": Afdm(N, 3 / (2 * N), 0)}
# A Gaussian in two dimensions has 95% of its mass within this many standard deviations.
RADIUS_95 = np.sqrt(-2 * np.log(0.05))


def panels(count: int, height: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, height), dpi=130, layout="constrained")
    return figure, list(figure.subplots(1, count, sharex=True, sharey=True, squeeze=False)[0])


def subcarriers() -> Figure:
    """The frequency of two subcarriers over one frame, from the phase step between samples."""
    figure, axes = panels(2, 3)
    for panel, (name, waveform) in zip(axes, WAVEFORMS.items(), strict=True):
        for subcarrier, colour in ((4, BLUE), (20, ORANGE)):
            samples = waveform.to_time(np.eye(N)[subcarrier])
            frequency = np.angle(samples[1:] / samples[:-1]) / (2 * np.pi) * N % N
            pieces = np.flatnonzero(np.diff(frequency) < -N / 2) + 1
            time = np.insert(np.arange(N - 1) + 0.5, pieces, np.nan)
            line = np.insert(frequency, pieces, np.nan)
            panel.plot(time, line, ".-", color=colour, label=f"Subcarrier {subcarrier}")
        panel.set(title=name, xlabel="Time (samples)", xlim=(0, N - 1), ylim=(0, N))
    axes[0].set_ylabel("Frequency (subcarrier spacings)")
    axes[0].legend(loc="upper right", ncols=2)
    return figure


def paths() -> Figure:
    """Where one symbol lands after each of three paths."""
    figure, axes = panels(2, 3)
    subcarrier, prefix = 20, 4
    three_paths = {BLUE: (1, 0, 0), ORANGE: (0.6, 0, 2), GREEN: (0.4, 1, 4)}
    for panel, (name, waveform) in zip(axes, WAVEFORMS.items(), strict=True):
        sent = waveform.modulate(np.eye(N)[[subcarrier]], prefix)
        for colour, (gain, doppler, delay) in three_paths.items():
            echo = propagate(sent, [[gain, 0, doppler, delay]], waveform)
            heights = abs(waveform.demodulate(echo, prefix)[0])
            # Weaker paths get narrower bars, so that a bar behind another stays visible.
            label = f"k = {doppler}, l = {delay}"
            panel.bar(range(N), heights, width=gain, color=colour, label=label)
        panel.set(title=name, xlabel="Received subcarrier")
    axes[0].set_ylabel("Magnitude")
    axes[0].legend(loc="upper left")
    return figure


def scaling(factor: float) -> tuple[Conversion, Conversion]:
    """From bins to a physical unit, and back."""
    return partial(np.multiply, factor), partial(np.multiply, 1 / factor)


def bins() -> Figure:
    """The matched filter of one frame, in bins and in physical units."""
    link = Link.paper()
    frame = link.simulate(SCENE, frames=1)[1][0]
    dopplers, delays = np.linspace(*link.doppler_range, 61), np.linspace(*link.delay_range, 221)
    echoes = link.echoes(dopplers[:, None], delays)
    gains = abs(np.vecdot(echoes, frame) / np.vecdot(echoes, echoes))

    figure, (panel,) = panels(1, 3.4)
    figure.colorbar(panel.pcolormesh(delays, dopplers, gains, cmap="Blues"), label="|h|")
    panel.plot(SCENE[:, 3], SCENE[:, 2], "+", color=ORANGE, markersize=12, markeredgewidth=2)
    panel.set(xlabel="Delay l (bins)", ylabel="Doppler k (bins)", xticks=range(11))
    panel.set_yticks([-1, 0, 1])
    metres = LIGHT_SPEED / (2 * SAMPLE_RATE)
    speed = LIGHT_SPEED * SAMPLE_RATE / (2 * link.n * CARRIER)
    top = panel.secondary_xaxis("top", scaling(metres))
    right = panel.secondary_yaxis("right", scaling(speed))
    top.set_xlabel("Range (m)")
    right.set_ylabel("Velocity (m/s)")
    return figure


def draw_cloud(
    panel: Axes, found: NDArray[np.float64], centre: NDArray[np.float64], bound: NDArray[np.float64]
) -> None:
    """The estimates of the first target, and the 95% ellipse of a bound around `centre`."""
    nearest = abs(found[..., 3] - SCENE[0, 3]).argmin(axis=1)
    _, _, dopplers, delays = found[np.arange(len(found)), nearest].T
    panel.plot(delays, dopplers, ".", color=BLUE, markersize=3, label="Estimates")
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = RADIUS_95 * np.array([np.cos(angles), np.sin(angles)])
    dopplers, delays = centre[2:, None] + np.linalg.cholesky(bound[2:4, 2:4]) @ circle
    panel.plot(delays, dopplers, color=ORANGE, label="95% ellipse of the bound")
    panel.plot(SCENE[0, 3], SCENE[0, 2], "k+", markersize=12, markeredgewidth=2, label="Truth")
    panel.set_xlabel("Delay l (bins)")


def three_bounds() -> Figure:
    """Three estimators on the same frames, each beside its bound."""
    link, count = Link.paper(), len(SCENE)
    frames = link.simulate(SCENE, frames=200)[1]
    steps = bounds.sequential_bounds(SCENE, link)
    cases = {
        "ml and the CRB": (estimation.ml, SCENE[0], bounds.crb(SCENE, link).matrix),
        "joint and the MCRB": (estimation.joint, SCENE[0], bounds.mcrb(SCENE, link).matrix),
        "sequential and the LB": (estimation.sequential, steps.pseudotrue[0], steps.mcrb[0]),
    }
    figure, axes = panels(3, 3.5)
    for panel, (title, (estimator, centre, bound)) in zip(axes, cases.items(), strict=True):
        draw_cloud(panel, estimator(frames, link, count).targets, centre, bound)
        panel.set_title(title)
    truth, pseudotrue = tuple(SCENE[0, [3, 2]]), tuple(steps.pseudotrue[0, [3, 2]])
    axes[2].annotate("", pseudotrue, truth, arrowprops={"arrowstyle": "->", "linewidth": 1.5})
    axes[0].set_ylabel("Doppler k (bins)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    for draw in (subcarriers, paths, bins, three_bounds):
        draw().savefig(IMAGES / f"primer_{draw.__name__}.png")
