"""Taking the frame's settings from a recording, or from the file that was sent."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from afdmkit import Capture, InputError, Stream, facts, settings_of
from afdmkit.formats import is_capture, open_recording

Settings = dict[str, Any]

_RATES = ("sample_rate", "carrier")
_ARRAY = ("antenna_spacing", "field_of_view")
_SEARCH_BOX = ("k_max", "l_max", "k_nu")
_FRAME_BLOCKS = {
    "waveform": ("n", "c1", "c2", "prefix", *_SEARCH_BOX),
    "pilot": ("pilot_length", "pilot_power_db", "guard"),
    "preamble": (),
}
_SIGNAL = ("constellation", "delay_model", "oversampling", "rolloff", *_RATES, *_ARRAY)
# A receiver may have good reason to set these otherwise than the file does.
_ADJUSTABLE = (*_SEARCH_BOX, *_RATES, "oversampling", "delay_model", "preamble", "field_of_view")
# What belongs to one choice of block, and so goes when the user makes another.
_PARTS_OF_CHOICE = {"waveform": ("c1", "c2"), "pilot": ("pilot_length",), "preamble": ()}


def file_settings(path: str) -> Settings:
    """The frame settings that a file holds, with its sample rate and carrier if it has them."""
    if is_capture(path):
        with Capture(path) as capture:
            # Recorded frames know neither the pulse nor the rate at which they were sent.
            if "samples" not in capture.streams:
                return {}
            stream = capture.stream("samples").description
        stored, rates = settings_of(stream), [stream.facts.get(name) for name in _RATES]
    else:
        recording = open_recording(path)
        stored, rates = dict(recording.settings), [recording.sample_rate, recording.carrier]
    known = {name: rate for name, rate in zip(_RATES, rates, strict=True) if rate}
    settings = _of_frames(stored) | known
    for name in ("oversampling", *_RATES):
        if name in settings and _positive(settings[name]) is None:
            raise InputError(f"{path} stores a {name} that is no positive number. Correct it.")
    return settings


def receiver_settings(
    samples: Stream, like: str, given: Mapping[str, Any], warn: Callable[[str], None]
) -> Settings:
    """The settings for a source's `samples`: their own, or those of the file that they are `like`.

    `given` are the user's, which win; `warn` is told where they contradict a file.
    """
    settings = own = _of_frames(settings_of(samples))
    if like:
        sent = file_settings(like)
        if "n" not in sent:
            raise InputError(
                f"{like} holds no frame settings. Give --like the SigMF file that `transmitter` "
                "or `afdmkit export` wrote."
            )
        channel = {name: own[name] for name in ("delay_model", *_ARRAY) if name in own}
        frames = {name: value for name, value in sent.items() if name not in _RATES}
        settings = frames | channel | _rates(samples, sent, given, like, warn)
    for name, value in given.items():
        stored = settings.get(name, value)
        if name not in _ADJUSTABLE and not _agree(value, stored):
            warn(f"{name} is set to {value}, but {like or 'the file'} says {stored}.")
    for block, parts in _PARTS_OF_CHOICE.items():
        if block in given and not _agree(given[block], settings.get(block)):
            owned = [name for name in settings if name in parts or name.startswith(f"{block}.")]
            settings = {name: value for name, value in settings.items() if name not in owned}
    if settings.get("guard") == "embedded" and given.keys() & set(_SEARCH_BOX):
        warn("an embedded guard grows with k_max, l_max and k_nu, and may differ from the sent.")
    return settings


def _rates(
    samples: Stream,
    sent: Settings,
    given: Mapping[str, Any],
    like: str,
    warn: Callable[[str], None],
) -> Settings:
    """A recording has its own rates, and shares only the waveform's rate with what was sent."""
    assumed = {name: sent[name] for name in _RATES if name in sent and name not in samples.facts}
    derived = {}
    if "sample_rate" in sent:
        waveform_rate = sent["sample_rate"] / sent.get("oversampling", 1)
        if rate := facts.SAMPLE_RATE.get(samples):
            # Dividing twice can leave a whole ratio one bit off.
            derived["oversampling"] = float(f"{rate / waveform_rate:.15g}")
            if derived["oversampling"] < 1 and "oversampling" not in given:
                raise InputError(
                    f"the recording's {rate:g} samples a second cannot hold the "
                    f"signal of {like}, which is {waveform_rate:g} Hz wide. If it was sent at "
                    "another rate than that file states, set oversampling."
                )
        elif oversampling := _positive(given.get("oversampling")):
            assumed["sample_rate"] = waveform_rate * oversampling
    if assumed:
        values = " and ".join(f"{name} = {rate:g} Hz" for name, rate in assumed.items())
        warn(f"the recording does not say, so it is taken to have {values}, going by {like}.")
    return assumed | derived


def _of_frames(stored: Mapping[str, Any]) -> Settings:
    """A file may say how its frames were made, and nothing else about a run."""
    variables = {*_SIGNAL, *(name for names in _FRAME_BLOCKS.values() for name in names)}
    return {
        name: value
        for name, value in stored.items()
        if name in variables or name.partition(".")[0] in _FRAME_BLOCKS
    }


def _positive(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < 1e300 else None


def _agree(given: Any, stored: Any) -> bool:
    if isinstance(given, int | float) and isinstance(stored, int | float):
        return math.isclose(given, stored, rel_tol=1e-9)
    return str(given).lower() in ("auto", str(stored).lower())
