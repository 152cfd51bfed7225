"""The facts that the stock blocks put into a stream's description, and read from it.

A fact is something known about a whole stream before the run, such as its waveform or its noise
level. It travels downstream with the description, so each setting is made only once. A plugin
declares its own with `afdmkit.Fact`.

Examples:
    >>> from afdmkit import Stream, facts
    >>> stream = Stream("time frames", complex, (80,), n=64).derive(prefix=16)
    >>> facts.PREFIX.of(stream), facts.ANTENNAS.get(stream, 1)
    (16, 1)
"""

import numpy as np

from afdmkit.engine._block import Block
from afdmkit.engine._facts import COLUMNS, IMPAIRMENTS, ROLE, TRIALS, Fact

_WAVEFORM = "Connect a waveform block, such as afdm, upstream of it."
_PILOT = "Connect a pilot block upstream of it."

WAVEFORM = Fact(
    "waveform",
    Block,
    "The block that set the waveform, such as afdm.",
    remedy=_WAVEFORM,
    of_values=True,
)
N = Fact("n", int, "The number of subcarriers in a frame.", remedy=_WAVEFORM)
PREFIX = Fact("prefix", int, "The length of a frame's prefix, in samples.", remedy=_WAVEFORM)
K_MAX = Fact("k_max", float, "The largest Doppler shift, in subcarriers.", remedy=_WAVEFORM)
L_MAX = Fact("l_max", float, "The largest delay, in samples.", remedy=_WAVEFORM)
K_NU = Fact(
    "k_nu", int, "Room for the leakage of fractional Doppler, in subcarriers.", remedy=_WAVEFORM
)
SAMPLE_RATE = Fact(
    "sample_rate",
    float,
    "The sample rate in Hz.",
    remedy="Connect a waveform block upstream of it, or set the source's sample_rate.",
)
CARRIER = Fact(
    "carrier",
    float,
    "The carrier frequency in Hz.",
    remedy="Connect a waveform block upstream of it, or set the source's carrier.",
)

PILOT = Fact(
    "pilot",
    np.ndarray,
    "The pilot's value on each subcarrier, shape (N,).",
    remedy=_PILOT,
    of_values=True,
)
DATA = Fact(
    "data",
    np.ndarray,
    "Whether each subcarrier carries data, shape (N,).",
    remedy=_PILOT,
    of_values=True,
)
CONSTELLATION = Fact(
    "constellation",
    str,
    "The data symbols' alphabet, at unit power.",
    remedy="Use a mapper upstream.",
    of_values=True,
)

DELAY_MODEL = Fact(
    "delay_model",
    str,
    "The band that a fractional delay acts on: one_sided or centered.",
    of_values=True,
)
ROLLOFF = Fact(
    "rolloff", float, "The root-raised-cosine pulse's roll-off; 0 for no pulse.", of_values=True
)
NOISE_VARIANCE = Fact(
    "noise_variance",
    float,
    "The variance of the white noise on each value.",
    remedy="It needs a simulated link, and a place after the noise block.",
    of_values=True,
)
TARGET_COUNT = Fact(
    "target_count",
    int,
    "The number of paths in the simulated channel.",
    remedy="Set the estimator's count.",
)
TARGETS_CRC32 = Fact(
    "targets_crc32", int, "A checksum of the given targets, so that a resumed run notices a change."
)
CLOSE_PATHS = Fact(
    "close_paths",
    bool,
    "Whether paths lie closer than a bin, so that only their sum can be estimated.",
)
UPDATES = Fact(
    "updates",
    int,
    "The number of measurements in a scene of moving targets.",
    remedy="Take the truth from moving_targets.",
)
FRAMES_PER_SCENE = Fact(
    "frames_per_scene",
    int,
    "The number of items in a row that share one set of targets.",
    remedy="Set `frames`.",
)

ANTENNAS = Fact(
    "antennas", int, "The number of receive antennas. With several, a frame is (antennas, N)."
)
ANTENNA_SPACING = Fact("antenna_spacing", float, "The antennas' spacing, in wavelengths.")
FIELD_OF_VIEW = Fact("field_of_view", float, "How far from broadside targets lie, in degrees.")
BURST = Fact(
    "burst", int, "The number of frames in each burst, within which the phase is continuous."
)
INDEPENDENT_FRAMES = Fact(
    "independent_frames",
    bool,
    "Whether the Doppler phase restarts in every frame, so that the frames are no time series.",
)
MAP_RANGES = Fact("map_ranges", np.ndarray, "The range of each of a map's columns, in metres.")
MAP_VELOCITIES = Fact("map_velocities", np.ndarray, "The velocity of each of a map's rows, in m/s.")

DECIMATION = Fact(
    "decimation", float, "How many of the source's samples make one sample of this stream."
)
DECIMATION_PHASE = Fact(
    "decimation_phase", float, "Where this stream's first sample lies, in samples of the source."
)
OVERSAMPLING = Fact(
    "oversampling", float, "Samples per sample of the waveform, once the rate is raised."
)
PREAMBLE = Fact(
    "preamble", np.ndarray, "The samples before each burst, at the waveform's rate and unit power."
)
PREAMBLE_GAP = Fact("preamble_gap", int, "Empty samples between the preamble and the first frame.")
REMOVED_OFFSET = Fact("removed_offset", float, "The carrier offset that is already removed, in Hz.")
HAS_CHANNELS = Fact(
    "has_channels", bool, "Whether each item holds one sample from each of a radio's channels."
)
SOURCE_MARK = Fact(
    "source_mark", str, "A recording's length and checksum, so that a resumed run notices a change."
)
STORED_SETTINGS = Fact("stored_settings", str, "The settings that an imported file held, as JSON.")
TUNING = Fact(
    "tuning", str, "A live radio's rate and carrier. A tag of this name marks each new value."
)

ESTIMATOR = Fact(
    "estimator", str, "The estimator block's type.", remedy="Connect an estimator upstream of it."
)
BOUND = Fact("bound", str, "The role of the bound that belongs to the estimator.")
PRIOR = Fact("prior", str, "What the estimator was told of each true target.")
AIMS_AT_PSEUDOTRUE = Fact(
    "aims_at_pseudotrue", bool, "Whether the estimator finds the pseudotrue point without noise."
)
FALSE_ALARM = Fact(
    "false_alarm",
    float,
    "The probability of a false target per frame, if the estimator counts the targets.",
)
DELAY_ORIGIN_FOUND = Fact(
    "delay_origin_found", bool, "Whether a synchroniser chose the origin of delay."
)
DOPPLER_ORIGIN_FOUND = Fact(
    "doppler_origin_found", bool, "Whether a synchroniser chose the origin of Doppler."
)
RELATIVE = Fact("relative", str, "In words, which path the estimates count from.")
BISTATIC = Fact(
    "bistatic", bool, "Whether ranges are whole path lengths, and velocities their rates of growth."
)
LABEL = Fact("label", str, "What tables and axes call a metric, in place of its role's words.")
UNIT = Fact("unit", str, "The unit of the values, such as m/s.")

__all__ = [
    "AIMS_AT_PSEUDOTRUE",
    "ANTENNAS",
    "ANTENNA_SPACING",
    "BISTATIC",
    "BOUND",
    "BURST",
    "CARRIER",
    "CLOSE_PATHS",
    "COLUMNS",
    "CONSTELLATION",
    "DATA",
    "DECIMATION",
    "DECIMATION_PHASE",
    "DELAY_MODEL",
    "DELAY_ORIGIN_FOUND",
    "DOPPLER_ORIGIN_FOUND",
    "ESTIMATOR",
    "FALSE_ALARM",
    "FIELD_OF_VIEW",
    "FRAMES_PER_SCENE",
    "HAS_CHANNELS",
    "IMPAIRMENTS",
    "INDEPENDENT_FRAMES",
    "K_MAX",
    "K_NU",
    "LABEL",
    "L_MAX",
    "MAP_RANGES",
    "MAP_VELOCITIES",
    "NOISE_VARIANCE",
    "OVERSAMPLING",
    "PILOT",
    "PREAMBLE",
    "PREAMBLE_GAP",
    "PREFIX",
    "PRIOR",
    "RELATIVE",
    "REMOVED_OFFSET",
    "ROLE",
    "ROLLOFF",
    "SAMPLE_RATE",
    "SOURCE_MARK",
    "STORED_SETTINGS",
    "TARGETS_CRC32",
    "TARGET_COUNT",
    "TRIALS",
    "TUNING",
    "UNIT",
    "UPDATES",
    "WAVEFORM",
    "N",
]
