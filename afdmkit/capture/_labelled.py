"""Results for pandas and xarray, which are loaded only when they are asked for."""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from afdmkit._arrays import Array
from afdmkit._errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def data_frame(header: list[str], rows: list[list[Any]]) -> "pd.DataFrame":
    frame: pd.DataFrame = _library("pandas").DataFrame(rows, columns=_distinct(header))
    return frame


def dataset(arrays: Mapping[str, Array], axes: list[tuple[str, list[Any]]]) -> "xr.Dataset":
    """Every array lies over all of `axes`."""
    names = _distinct([*(name for name, _ in axes), *arrays])
    dimensions, variables = names[: len(axes)], names[len(axes) :]
    made: xr.Dataset = _library("xarray").Dataset(
        {name: (dimensions, array) for name, array in zip(variables, arrays.values(), strict=True)},
        {name: _coordinates(axis[1]) for name, axis in zip(dimensions, axes, strict=True)},
    )
    return made


def _coordinates(values: list[Any]) -> list[Any]:
    """An axis of lists, or of numbers and words together, is labelled with its values' text."""
    numeric = all(isinstance(value, int | float) for value in values)
    return values if numeric else [str(value) for value in values]


def _distinct(names: list[str]) -> list[str]:
    """A swept name can also be a result's, as `scenes` is. The later one ends in an underscore."""
    return [name + "_" * names[:place].count(name) for place, name in enumerate(names)]


def _library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"to_{name}() needs {name}. Install it: pip install {name}") from None
