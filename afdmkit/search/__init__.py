"""The peak search and the optimiser that estimators and bounds share. This package is private."""
