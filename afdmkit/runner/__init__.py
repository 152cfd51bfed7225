"""Runs, sweeps and replays: the engine joined to captures and workers.

This package is private; its public names are in `afdmkit`.
"""
