"""The `afdmkit` command. Only the commands and their flags are public."""

import sys

from afdmkit._errors import InputError, RunError


def main() -> None:
    """Exit with 0, with 2 for bad input, with 1 for a failed run, or with 130 after Ctrl-C."""
    from afdmkit.cli._commands import app

    try:
        app(prog_name="afdmkit")
    except (InputError, RunError, MemoryError) as error:
        message = (
            str(error) if not isinstance(error, MemoryError) else "out of memory. Run less at once."
        )
        print(f"error: {message}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
