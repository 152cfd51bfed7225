"""Block parameters: declared once, then used to validate, to list and to document."""

import sys
import types
import typing
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import PurePath
from typing import Any, ClassVar, Literal, get_args, get_origin

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from afdmkit._errors import InputError


class _Required:
    """The default of a parameter that has none. A class keeps its identity through pickling."""


@dataclass(frozen=True)
class Parameter:
    """One parameter of a block as `param` declared it, from which a tool can make a form.

    Attributes:
        default: Its value when it is not set.
        help: What it means.
        ge: The least valid value, if there is one.
        gt: A value that it must exceed, if there is one.
        le: The greatest valid value, if there is one.
        unit: Its unit, such as "Hz".
        path: Whether it names a file or an address.
        changeable: Whether it can be set while the graph runs.
        name: Its name in the block's class.
        annotation: Its type.

    Examples:
        >>> from afdmkit.inspection import parameters_of
        >>> from afdmkit_blocks import Omp
        >>> parameters_of(Omp)["oversampling"].expected
        'a whole number from 1 to 64'
    """

    default: Any = _Required
    help: str = ""
    ge: float | None = None
    gt: float | None = None
    le: float | None = None
    unit: str = ""
    path: bool = False
    changeable: bool = False
    name: str = ""
    annotation: Any = Any

    @property
    def required(self) -> bool:
        """Whether it has no default, and so must be set."""
        return self.default is _Required

    @property
    def expected(self) -> str:
        """The valid values in words, such as "a whole number from 1 to 64"."""
        return _in_words(self.annotation, self._range())

    def validate(self, value: Any) -> Any:
        """`value` in the declared type, or an error that gives the valid values."""
        for candidate in _spellings(value):
            try:
                checked = _adapter(self.annotation).validate_python(candidate)
            except ValidationError:
                continue
            if self._within_range(checked):
                return checked
        raise InputError(f"{self.name} must be {self.expected}, not {shown(value)}.")

    def _within_range(self, value: Any) -> bool:
        if isinstance(value, list):
            return all(self._within_range(entry) for entry in value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            return True
        return (
            (abs(value) <= sys.float_info.max or value == self.le)
            and (self.ge is None or value >= self.ge)
            and (self.gt is None or value > self.gt)
            and (self.le is None or value <= self.le)
        )

    def _range(self) -> str:
        unit = f" ({self.unit})" if self.unit else ""
        if self.ge is not None and self.le is not None:
            return f" from {self.ge:.12g} to {self.le:.12g}{unit}"
        limits = (("of at least", self.ge), ("above", self.gt), ("up to", self.le))
        words = [f" {word} {limit:.12g}" for word, limit in limits if limit is not None]
        return " and".join(words) + unit


def param(
    default: Any = _Required,
    help: str = "",
    *,
    ge: float | None = None,
    gt: float | None = None,
    le: float | None = None,
    unit: str = "",
    path: bool = False,
    changeable: bool = False,
) -> Any:
    """Declare a block's parameter, once, for checking, flowgraph files, help and the editor.

    The attribute's annotation gives the type. The limits apply to numbers, also inside lists.

    Args:
        default: The value unless one is given. Leave it out to make the parameter required.
        help: One sentence for `afdmkit blocks NAME` and the editor.
        ge: The least value allowed.
        gt: A limit that the value must lie above.
        le: The greatest value allowed.
        unit: The unit, such as "Hz", for help and error messages.
        path: Whether the value names a file. A flowgraph's paths start at its own folder, and a
            replay never opens them.
        changeable: Whether it can be set while the graph runs.

    Examples:
        >>> import afdmkit
        >>> class Attenuator(afdmkit.Block):
        ...     loss: float = afdmkit.param(3.0, "Power loss.", ge=0, le=60, unit="dB")
        >>> Attenuator(loss=-1)
        Traceback (most recent call last):
        afdmkit._errors.InputError: loss must be a number from 0 to 60 (dB), not -1.
    """
    return Parameter(default, help, ge, gt, le, unit, path, changeable)


@cache
def declared_parameters(owner: type, root: type) -> dict[str, Parameter]:
    """The public annotated attributes that `owner` adds to its base class `root`."""
    reserved = typing.get_type_hints(root)
    annotations = typing.get_type_hints(owner)
    for name in dir(owner):
        if isinstance(getattr(owner, name, None), Parameter) and name not in annotations:
            raise InputError(
                f"the parameter {name} needs a type, as in `{name}: float = param(...)`."
            )
    found = {}
    for name, annotation in annotations.items():
        declared = getattr(owner, name, _Required)
        setting = name in reserved or name.startswith("_") or get_origin(annotation) is ClassVar
        if setting and not isinstance(declared, Parameter):
            continue
        if name in reserved or hasattr(root, name):
            raise InputError(f"every block uses the name {name}, so rename this parameter.")
        parameter = declared if isinstance(declared, Parameter) else Parameter(declared)
        found[name] = replace(parameter, name=name, annotation=annotation)
    return found


def plain(value: Any) -> Any:
    """`value` with NumPy numbers, arrays, tuples, ranges and paths as TOML would give them."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return str(value) if isinstance(value, PurePath) else value


def shown(value: Any, written: typing.Callable[[Any], str] = repr) -> str:
    """`value` for a message: short, however large it is."""
    try:
        text = written(value)
    except ValueError:
        return "a number with thousands of digits"
    return text if len(text) <= 60 else f"{text[:57]}..."


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """An option of a run as an int. NumPy's numbers count, as they do for parameters."""
    if isinstance(value, int | np.integer) and least <= value <= most:
        return int(value)
    raise InputError(f"{name} is a whole number from {least} to {most}, not {shown(value)}.")


def _spellings(value: Any) -> typing.Iterator[Any]:
    """`value`, and then each other form that a file or a user may have meant by it."""
    if not isinstance(value, np.generic):
        yield value
    value = plain(value)
    yield value
    if isinstance(value, float) and value.is_integer():
        yield int(value)
    if isinstance(value, str):
        yield value.lower()
    # TOML and JSON have no complex numbers, tuples or arrays; lists stand for them all.
    if isinstance(value, list):
        yield tuple(value)
    with suppress(ValueError):
        numbers = np.array(value)
        if numbers.dtype.kind in "iuf":
            yield from [numbers] * (numbers.ndim > 0)
            yield from [complex(*numbers.flat)] if numbers.shape in ((), (2,)) else []


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(annotation, config=ConfigDict(strict=True, arbitrary_types_allowed=True))


def _in_words(annotation: Any, limits: str) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_in_words(option, limits) for option in arguments)
    if origin is Literal:
        choices = ", ".join(map(repr, arguments))
        return f"one of {choices}" if len(arguments) > 1 else choices
    if origin is list:
        return f"a list, each entry {_in_words(arguments[0], limits)}"
    names = {
        int: f"a whole number{limits}",
        float: f"a number{limits}",
        complex: "a number or a pair [re, im]",
        bool: "true or false",
        str: "text",
        dict: "a table",
        np.ndarray: "an array",
        types.NoneType: "None",
    }
    kind = origin or annotation
    return names.get(kind, "anything" if kind is Any else f"a {getattr(kind, '__name__', kind)}")
