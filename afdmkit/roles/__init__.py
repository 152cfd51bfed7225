"""The base classes of plugins, from waveforms to detectors: where the engine meets the model.

This package is private; its public names are in `afdmkit`.
"""
