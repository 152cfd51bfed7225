"""Writing and reading HDF5 captures. This package is private; its public names are in `afdmkit`."""
