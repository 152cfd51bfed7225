"""What a capture holds, in words and tables for a terminal, a notebook or a script."""

from afdmkit._report._documents import as_html, as_json, strict_json
from afdmkit._report._flags import warnings_of
from afdmkit._report._paths import failure
from afdmkit._report._screen import contents, results
from afdmkit._report._table import Number, Table

__all__ = [
    "Number",
    "Table",
    "as_html",
    "as_json",
    "contents",
    "failure",
    "results",
    "strict_json",
    "warnings_of",
]
