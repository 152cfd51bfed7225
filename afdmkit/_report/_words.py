"""What tables and axes call metrics and swept settings."""

from typing import NamedTuple

from afdmkit import facts
from afdmkit.capture._manifest import Entry


class Words(NamedTuple):
    """`label` names a curve or a column. Metrics of one `quantity` and `unit` share an axis.

    `gloss` is a sentence to go under a table; for a bound, it is a longer name.
    """

    label: str
    quantity: str
    unit: str = ""
    is_bound: bool = False
    gloss: str = ""
    is_count: bool = False

    @property
    def plain(self) -> bool:
        """Whether its values read best without an exponent."""
        return bool(self.unit) or self.is_count

    @property
    def axis(self) -> str:
        return f"{self.quantity} ({self.unit})" if self.unit else self.quantity


_OUTLIER = "An outlier is a frame or burst that misses a target by over half a resolution cell."
_PER_UPDATE = "Missed targets and false tracks are counted per update, and switches per scene."
METRIC_ROLES = {
    "mse": Words("MSE", "MSE"),
    "predicted_mse": Words("Predicted MSE", "MSE"),
    "variance": Words("Variance", "MSE"),
    "squared_bias": Words("Squared bias", "MSE"),
    "inlier_mse": Words("Inlier MSE", "MSE"),
    "inlier_variance": Words("Inlier variance", "MSE"),
    "crb": Words("CRB", "MSE", is_bound=True, gloss="the Cramer-Rao bound (CRB) with unknown data"),
    "mcrb": Words(
        "MCRB", "MSE", is_bound=True, gloss="the MCRB, for a fit that takes data as noise"
    ),
    "lb": Words("LB", "MSE", is_bound=True, gloss="the LB, for a fit of one target at a time"),
    "crb_known_data": Words(
        "Known-data CRB", "MSE", is_bound=True, gloss="the CRB with known data"
    ),
    "case2_mcrb": Words("Case 2 MCRB", "MSE", is_bound=True),
    "case2_squared_bias": Words("Case 2 squared bias", "MSE", is_bound=True),
    "propagated": Words("Propagated variance", "MSE", is_bound=True),
    "propagated_mse": Words("Propagated MSE", "MSE", is_bound=True),
    "range_rmse": Words("RMSE", "Range RMSE", "m"),
    "range_bound": Words("Bound", "Range RMSE", "m", is_bound=True),
    "velocity_rmse": Words("RMSE", "Velocity RMSE", "m/s"),
    "velocity_bound": Words("Bound", "Velocity RMSE", "m/s", is_bound=True),
    "angle_rmse": Words("RMSE", "Angle RMSE", "degrees"),
    "angle_bound": Words("Bound", "Angle RMSE", "degrees", is_bound=True),
    "nmse": Words(
        "NMSE", "Channel NMSE", gloss="NMSE is the channel's squared error over its power."
    ),
    "nmse_bound": Words("Bound", "Channel NMSE", is_bound=True),
    "outlier_rate": Words("Outliers", "Share of frames", gloss=_OUTLIER),
    "outlier_probability": Words("Predicted outliers", "Share of frames", gloss=_OUTLIER),
    "misses": Words(
        "Misses", "Targets per frame", gloss="Misses count targets per frame.", is_count=True
    ),
    "false_alarms": Words("False alarms", "Targets per frame", is_count=True),
    "pd": Words("Pd", "Detection probability"),
    "pd_bound": Words("Closed form", "Detection probability", is_bound=True),
    "pfa": Words("Pfa", "False alarm probability"),
    "track_range_rmse": Words("Track RMSE", "Range RMSE", "m"),
    "track_range_bound": Words("Posterior CRB", "Range RMSE", "m", is_bound=True),
    "track_velocity_rmse": Words("Track RMSE", "Velocity RMSE", "m/s"),
    "track_velocity_bound": Words("Posterior CRB", "Velocity RMSE", "m/s", is_bound=True),
    "track_angle_rmse": Words("Track RMSE", "Angle RMSE", "degrees"),
    "track_angle_bound": Words("Posterior CRB", "Angle RMSE", "degrees", is_bound=True),
    "gospa": Words(
        "GOSPA",
        "GOSPA",
        "m",
        gloss="GOSPA adds up position errors, missed targets and false tracks.",
    ),
    "missed_targets": Words("Missed targets", "Per update", gloss=_PER_UPDATE, is_count=True),
    "false_tracks": Words("False tracks", "Per update", gloss=_PER_UPDATE, is_count=True),
    "track_switches": Words("Track switches", "Track switches per scene", is_count=True),
    "ber": Words("BER", "BER"),
    "ber_bound": Words("Matched-filter bound", "BER", is_bound=True),
    "evm": Words("EVM", "RMS error vector magnitude", gloss="EVM is a share of the symbols' RMS."),
    "papr": Words("PAPR", "PAPR", "dB"),
    "weakest_path": Words("Weakest path", "Weakest path's power over the strongest's"),
}
STREAM_ROLES = {
    "sent": "The frames that were sent.",
    "received": "The demodulated frames.",
    "samples": "An imported recording.",
    "truth": "The true targets or paths.",
    "estimates": "An estimator's targets.",
    "frame_start": "Each frame's first sample in its recording.",
    "crb": "The CRB's matrix; likewise mcrb, lb, crb_known_data and case2_mcrb.",
    "map": "Range-Doppler maps.",
    "peaks": "The targets that CFAR found, on the axes of their map.",
    "measurements": "Estimates in metres, as a tracker takes them.",
    "time": "The time of each frame or update, in seconds.",
    "tracks": "A tracker's tracks; likewise track_errors, and posterior_crb for their bound.",
    "pseudotrue": "Where the sequential estimator aims, in the order of its steps.",
    "target_of_step": "Which target each of those steps finds.",
}
COLUMN_UNITS = {"doppler": "subcarriers²", "delay": "samples²", "angle": "degrees²"}

_SETTINGS = {
    "snr_db": ("SNR", "dB"),
    "ebn0_db": ("Eb/N0", "dB"),
    "n": ("Subcarriers N", ""),
    "k_max": ("Greatest Doppler", "subcarriers"),
    "l_max": ("Greatest delay", "samples"),
    "k_nu": ("Doppler guard", "subcarriers"),
    "pilot_length": ("Pilot length", "symbols"),
    "guard": ("Guard", "subcarriers"),
    "prefix": ("Prefix", "samples"),
    "carrier": ("Carrier", "Hz"),
    "sample_rate": ("Sample rate", "Hz"),
    "subcarrier_spacing": ("Subcarrier spacing", "Hz"),
    "false_alarm": ("Nominal Pfa", ""),
    "burst": ("Burst", "frames"),
    "antenna_spacing": ("Antenna spacing", "wavelengths"),
    "c1": ("c1", ""),
    "c2": ("c2", ""),
}
_UNIT_ENDINGS = {"db": "dB", "hz": "Hz", "kmh": "km/h", "m": "m", "mps": "m/s", "ns": "ns"}
_INITIALS = {"afdm", "ofdm", "otfs", "ocdm", "lmmse", "mp", "mrc", "ml", "omp", "awgn", "eva"}
_INITIALS |= {"epa", "etu", "bpsk", "qpsk"}


def metric_words(name: str, entry: Entry, column: str = "") -> Words:
    """The words for a metric, or for one of its columns."""
    words = METRIC_ROLES.get(facts.ROLE.get(entry, ""))
    if words is None:
        label, unit = _split_unit(name)
        quantity = "Error rate" if facts.TRIALS.get(entry) else label
        words = Words(name, "" if column else quantity, unit)
    if label := facts.LABEL.get(entry, ""):
        words = words._replace(label=label, quantity="" if column else label)
    if column:
        quantity = f"{capital(column)} {words.quantity}".strip()
        unit = COLUMN_UNITS.get(column, "") if words.quantity == "MSE" else words.unit
        words = words._replace(quantity=quantity, unit=unit)
    return words._replace(unit=facts.UNIT.get(entry, words.unit))


def setting_words(name: str) -> Words:
    """The words for a variable or a BLOCK.PARAMETER."""
    parameter = name.rpartition(".")[2]
    label, unit = _SETTINGS.get(parameter) or _split_unit(parameter)
    return Words(label, label, unit)


def written(name: str) -> str:
    """A block's name as papers write it: AFDM for afdm, and TDL-C for tdl_c."""
    is_initials = name in _INITIALS or name.startswith("tdl_") or name.endswith("qam")
    return name.upper().replace("_", "-") if is_initials else name


def _split_unit(name: str) -> tuple[str, str]:
    stem, _, ending = name.rpartition("_")
    unit = _UNIT_ENDINGS.get(ending, "") if stem else ""
    return capital((stem if unit else name).replace("_", " ")), unit


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
