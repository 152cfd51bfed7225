"""One direction of one channel of a radio, through the C interface of SoapySDR 0.8.

PyPI has no binding, and a system's own is tied to that system's Python.
"""

import ctypes as c
import ctypes.util
import math
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from afdmkit import InputError
from afdmkit_blocks._general import Array

SENDING, RECEIVING = 0, 1
TIMEOUT, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = -1, -4, -5, -6, -7
END_BURST, HAS_TIME = 2, 4

_LIBRARY_VARIABLE = "AFDMKIT_SOAPYSDR"
_WAIT_MICROSECONDS = 100_000
# A radio may miss its rate or frequency by this share, as its crystal does anyway.
_TOLERANCE = 2e-5

_HANDLE, _TEXT = c.c_void_p, c.c_char_p
_CHANNEL, _STREAM = (_HANDLE, c.c_int, c.c_size_t), (_HANDLE, _HANDLE)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "lastError": (_TEXT,),
    "makeStrArgs": (_HANDLE, _TEXT),
    "unmake": (c.c_int, _HANDLE),
    "getNumChannels": (c.c_size_t, _HANDLE, c.c_int),
    "setSampleRate": (c.c_int, *_CHANNEL, c.c_double),
    "getSampleRate": (c.c_double, *_CHANNEL),
    "setFrequency": (c.c_int, *_CHANNEL, c.c_double, _HANDLE),
    "getFrequency": (c.c_double, *_CHANNEL),
    "setGainMode": (c.c_int, *_CHANNEL, c.c_bool),
    "setGain": (c.c_int, *_CHANNEL, c.c_double),
    "getGain": (c.c_double, *_CHANNEL),
    "listAntennas": (c.POINTER(_TEXT), *_CHANNEL, _HANDLE),
    "setAntenna": (c.c_int, *_CHANNEL, _TEXT),
    "getHardwareTime": (c.c_longlong, _HANDLE, _TEXT),
    "hasHardwareTime": (c.c_bool, _HANDLE, _TEXT),
    "setupStream": (_HANDLE, _HANDLE, c.c_int, _TEXT, _HANDLE, c.c_size_t, _HANDLE),
    "closeStream": (c.c_int, *_STREAM),
    "activateStream": (c.c_int, *_STREAM, c.c_int, c.c_longlong, c.c_size_t),
    "deactivateStream": (c.c_int, *_STREAM, c.c_int, c.c_longlong),
    "readStream": (c.c_int, *_STREAM, _HANDLE, c.c_size_t, _HANDLE, _HANDLE, c.c_long),
    "writeStream": (c.c_int, *_STREAM, _HANDLE, c.c_size_t, _HANDLE, c.c_longlong, c.c_long),
    "readStreamStatus": (c.c_int, *_STREAM, _HANDLE, _HANDLE, _HANDLE, c.c_long),
}


class Tuning(NamedTuple):
    """A gain of "auto" and an empty antenna leave the radio's own."""

    sample_rate: float
    carrier: float
    gain: float | str
    antenna: str


@cache
def _library(named: str | None) -> c.CDLL:
    # Conda and Homebrew keep it where the system does not look.
    folders = (Path(sys.prefix, "lib"), Path(sys.prefix, "Library/bin"), Path("/opt/homebrew/lib"))
    nearby = (path for folder in folders for path in sorted(folder.glob("*SoapySDR.[sd]*")))
    name = named or next(nearby, None) or ctypes.util.find_library("SoapySDR")
    try:
        library = c.CDLL(str(name or "libSoapySDR.so.0.8"))
        library.SoapySDR_getABIVersion.restype = _TEXT
    except (OSError, AttributeError):
        raise InputError(
            f"the SoapySDR library {f'at {named} ' if named else ''}cannot be loaded. Install it "
            "and your radio's module: `apt install soapysdr-module-all`, `brew install soapysdr` "
            f"or radioconda. If it is installed, set {_LIBRARY_VARIABLE} to the library's file."
        ) from None
    if not (version := library.SoapySDR_getABIVersion().decode()).startswith("0.8"):
        raise InputError(f"SoapySDR has version {version} of its interface. Install 0.8.")
    for function, (result, *arguments) in _SIGNATURES.items():
        declared = getattr(library, f"SoapySDRDevice_{function}")
        declared.restype, declared.argtypes = result, arguments
    return library


def driver_of(address: str) -> str:
    """Without a driver, SoapySDR would search everywhere and take whichever radio it finds."""
    pairs = (pair.partition("=") for pair in address.partition(":")[2].split(","))
    driver = {key.strip(): value.strip() for key, _, value in pairs}.get("driver")
    if not driver:
        raise InputError(
            f"{address} names no driver. Write it as soapy:driver=uhd, with the arguments that "
            "`SoapySDRUtil --find` prints for your radio."
        )
    return driver


class Device:
    """An open radio. `direction` is SENDING or RECEIVING."""

    def __init__(self, address: str, direction: int, channel: int) -> None:
        self._library, self._address = _library(os.environ.get(_LIBRARY_VARIABLE)), address
        self._stream, self._active, self._has_status = None, False, True
        self._handle = self._call("makeStrArgs", address.partition(":")[2].encode())
        self._channel = self._handle, direction, channel
        if not self._handle:
            raise InputError(
                f"cannot open {address}: {self._reason()}. Check that the radio is plugged in and "
                f"free, and that SoapySDR's module for {driver_of(address)} is installed; "
                "`SoapySDRUtil --find` lists what it sees."
            )
        if channel >= (count := self._call("getNumChannels", self._handle, direction)):
            self.close()
            verb = "send" if direction == SENDING else "receive"
            raise InputError(
                f"{address} has {count} channels to {verb} on, and so no channel {channel}."
            )

    def tune(self, tuning: Tuning) -> list[str]:
        """Set the radio, and check what it made of that. Returns warnings."""
        if tuning.antenna:
            if tuning.antenna not in (antennas := self._antennas()):
                raise InputError(
                    f"{self._address} has no antenna {tuning.antenna!r}. Choose from: "
                    f"{', '.join(antennas)}."
                )
            self._must("take this antenna", "setAntenna", *self._channel, tuning.antenna.encode())
        self._set("sample_rate", "SampleRate", tuning.sample_rate)
        notes = []
        if abs(error := self._set("carrier", "Frequency", tuning.carrier, None)) > 1:
            notes.append(f"the radio is tuned {error:+.4g} Hz off the carrier.")
        if tuning.gain != "auto":
            self._call("setGainMode", *self._channel, False)
            self._must("take this gain", "setGain", *self._channel, tuning.gain)
            if abs((gain := self._call("getGain", *self._channel)) - tuning.gain) > 1:
                notes.append(f"the radio's gain is {gain:g} dB, not {tuning.gain:g}.")
        return notes

    def time_ns(self) -> int:
        if not self._call("hasHardwareTime", self._handle, b""):
            raise InputError(f"{self._address} has no clock, so it cannot start at a given time.")
        return int(self._call("getHardwareTime", self._handle, b""))

    def activate(self) -> None:
        handle, direction, channel = self._channel
        self._stream = self._stream or self._call(
            "setupStream", handle, direction, b"CF32", c.byref(c.c_size_t(channel)), 1, None
        )
        if not self._stream:
            raise InputError(f"{self._address} cannot stream: {self._reason()}.")
        self._must("start its stream", "activateStream", handle, self._stream, 0, 0, 0)
        self._active = True

    def deactivate(self) -> None:
        if self._active:
            self._active = False
            self._call("deactivateStream", self._handle, self._stream, 0, 0)

    def read(self, into: Array) -> tuple[int, int | None]:
        """The number of samples or an error's code, and the first sample's time if there is one."""
        flags, time = c.c_int(), c.c_longlong()
        count = self._transfer("readStream", into, c.byref(flags), c.byref(time))
        return count, time.value if flags.value & HAS_TIME else None

    def write(self, samples: Array, time_ns: int | None = None, *, last: bool = False) -> int:
        """The number of samples that were taken, or an error's code."""
        flags = c.c_int(HAS_TIME * (time_ns is not None) | END_BURST * last)
        return self._transfer("writeStream", samples, c.byref(flags), time_ns or 0)

    def event(self) -> int:
        """The code of a loss that the driver reports apart from its stream, or 0."""
        if not self._has_status:
            return 0
        results = (c.byref(kind()) for kind in (c.c_size_t, c.c_int, c.c_longlong))
        code = self._call("readStreamStatus", self._handle, self._stream, *results, 0)
        self._has_status = code != NOT_SUPPORTED
        return 0 if code in (TIMEOUT, NOT_SUPPORTED) else int(code)

    def close(self) -> None:
        self.deactivate()
        if self._stream:
            self._call("closeStream", self._handle, self._stream)
        self._call("unmake", self._handle)

    def _transfer(self, function: str, samples: Array, *stamp: Any) -> int:
        buffers = (_HANDLE * 1)(samples.ctypes.data)
        where = self._handle, self._stream, buffers, len(samples)
        return int(self._call(function, *where, *stamp, _WAIT_MICROSECONDS))

    def _set(self, name: str, quantity: str, wanted: float, *more: None) -> float:
        """Radios take the nearest value that they can, and say nothing. Returns the error."""
        self._must(f"take {name} = {wanted:g}", f"set{quantity}", *self._channel, wanted, *more)
        actual: float = self._call(f"get{quantity}", *self._channel)
        if not math.isclose(actual, wanted, rel_tol=_TOLERANCE):
            raise InputError(
                f"{self._address} cannot do {name} = {wanted:.9g} Hz, and offers {actual:.9g}. "
                f"Set {name} to a value that it can do."
            )
        return actual - wanted

    def _antennas(self) -> list[str]:
        count = c.c_size_t()
        names = self._call("listAntennas", *self._channel, c.byref(count))
        antennas = [name.decode(errors="replace") for name in names[: count.value]]
        self._library.SoapySDRStrings_clear(c.byref(names), count)
        return antennas

    def _must(self, deed: str, function: str, *arguments: Any) -> None:
        if self._call(function, *arguments):
            raise InputError(f"{self._address} cannot {deed}: {self._reason()}.")

    def _reason(self) -> str:
        return str(self._call("lastError").decode(errors="replace")) or "it gives no reason"

    def _call(self, function: str, *arguments: Any) -> Any:
        return getattr(self._library, f"SoapySDRDevice_{function}")(*arguments)
