"""Pilots designed for a low bias of the sequential estimator."""

from afdmkit.design._pilot import PilotDesign, PilotScore, design_pilot, squared_bias

__all__ = ["PilotDesign", "PilotScore", "design_pilot", "squared_bias"]
