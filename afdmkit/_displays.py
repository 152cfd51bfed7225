"""How a notebook shows our objects.

Drawing lies above the classes that are drawn, so they do not import it. The top of the package,
which knows every layer, says here who draws what.
"""

from collections.abc import Callable
from typing import Any

DISPLAYS: dict[str, Callable[[Any], str]] = {}
