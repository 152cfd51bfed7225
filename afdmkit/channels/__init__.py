"""Fading channels from tables of taps, and the matrix that a channel is to a waveform."""

from afdmkit.channels._matrix import channel_matrix
from afdmkit.channels._taps import Taps

__all__ = ["Taps", "channel_matrix"]
