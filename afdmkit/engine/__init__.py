"""Blocks, streams, graphs and their scheduler. Nothing here knows of AFDM.

This package is private; its public names are in `afdmkit`.
"""
