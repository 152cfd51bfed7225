"""Base classes for waveform, pilot and estimator plugins: where the engine meets the model.

This package is private; its public names are in `afdmkit`.
"""
