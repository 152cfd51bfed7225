"""afdmkit's stock blocks. They use its public names only, and register like any plugin's."""

import afdmkit
from afdmkit import Player, Recorder
from afdmkit_blocks._bounds import Crb, CrbKnownData, Mcrb, SequentialBounds
from afdmkit_blocks._channel import Channel, Noise
from afdmkit_blocks._communication import Ber, Demapper, Evm, Papr
from afdmkit_blocks._designed import Designed
from afdmkit_blocks._detectors import Equaliser, Lmmse, MatchedFilterBound, Mp, Mrc, SingleTap
from afdmkit_blocks._errors import Errors
from afdmkit_blocks._estimators import DataAided, Joint, KnownData, Ml, Omp, Sequential, Threshold
from afdmkit_blocks._file_source import FileSource
from afdmkit_blocks._framing import FramesToSamples, SamplesToFrames, Synchroniser
from afdmkit_blocks._front_end import DcRemoval, SwapIq, Tuner
from afdmkit_blocks._general import ArraySink, ArraySource, Function, Head, Repeat, SceneMean
from afdmkit_blocks._impairments import CarrierOffset, PhaseNoise, Quantiser
from afdmkit_blocks._live import PipeSource
from afdmkit_blocks._maps import Cfar, KnownDataMap, PilotMap
from afdmkit_blocks._modem import Bits, Demodulator, Framer, Mapper, Modulator
from afdmkit_blocks._moving_targets import MovingTargets
from afdmkit_blocks._pilots import Given, NoPilot, Psk, Single, ZadoffChu
from afdmkit_blocks._preamble import Preamble
from afdmkit_blocks._prediction import Prediction
from afdmkit_blocks._profiles import (
    Awgn,
    Epa,
    Etu,
    Eva,
    Rayleigh,
    Rician,
    TapTable,
    TdlA,
    TdlB,
    TdlC,
    TdlD,
    TdlE,
)
from afdmkit_blocks._resampler import Resampler
from afdmkit_blocks._scores import Detections, Nmse, Rmse
from afdmkit_blocks._sent_frames import SentFrames
from afdmkit_blocks._soapy import SoapySink, SoapySource
from afdmkit_blocks._targets import Targets
from afdmkit_blocks._track_scores import PosteriorCrb, TrackErrors
from afdmkit_blocks._tracker import DropFlagged, FrameTimes, KalmanTracker, Measurements
from afdmkit_blocks._transmitter import Backoff, Bursts, FileSink
from afdmkit_blocks._units import PhysicalBound, RangeVelocity, Relative
from afdmkit_blocks._waveforms import Afdm, Ocdm, Ofdm, Otfs
from afdmkit_blocks._zeromq import ZmqSink, ZmqSource

__all__ = [
    "Afdm",
    "ArraySink",
    "ArraySource",
    "Awgn",
    "Backoff",
    "Ber",
    "Bits",
    "Bursts",
    "CarrierOffset",
    "Cfar",
    "Channel",
    "Crb",
    "CrbKnownData",
    "DataAided",
    "DcRemoval",
    "Demapper",
    "Demodulator",
    "Designed",
    "Detections",
    "DropFlagged",
    "Epa",
    "Equaliser",
    "Errors",
    "Etu",
    "Eva",
    "Evm",
    "FileSink",
    "FileSource",
    "FrameTimes",
    "Framer",
    "FramesToSamples",
    "Function",
    "Given",
    "Head",
    "Joint",
    "KalmanTracker",
    "KnownData",
    "KnownDataMap",
    "Lmmse",
    "Mapper",
    "MatchedFilterBound",
    "Mcrb",
    "Measurements",
    "Ml",
    "Modulator",
    "MovingTargets",
    "Mp",
    "Mrc",
    "Nmse",
    "NoPilot",
    "Noise",
    "Ocdm",
    "Ofdm",
    "Omp",
    "Otfs",
    "Papr",
    "PhaseNoise",
    "PhysicalBound",
    "PilotMap",
    "PipeSource",
    "Player",
    "PosteriorCrb",
    "Preamble",
    "Prediction",
    "Psk",
    "Quantiser",
    "RangeVelocity",
    "Rayleigh",
    "Recorder",
    "Relative",
    "Repeat",
    "Resampler",
    "Rician",
    "Rmse",
    "SamplesToFrames",
    "SceneMean",
    "SentFrames",
    "Sequential",
    "SequentialBounds",
    "Single",
    "SingleTap",
    "SoapySink",
    "SoapySource",
    "SwapIq",
    "Synchroniser",
    "TapTable",
    "Targets",
    "TdlA",
    "TdlB",
    "TdlC",
    "TdlD",
    "TdlE",
    "Threshold",
    "TrackErrors",
    "Tuner",
    "ZadoffChu",
    "ZmqSink",
    "ZmqSource",
]


@afdmkit.hookimpl
def afdmkit_blocks() -> list[type[afdmkit.Block]]:
    return [globals()[name] for name in __all__]
