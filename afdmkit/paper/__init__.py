"""The paper's figures and claims, for `afdmkit reproduce`. This package is private."""
