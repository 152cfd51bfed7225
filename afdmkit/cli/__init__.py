"""The `afdmkit` command. Only the commands and their flags are public."""

import errno
import io
import sys

from afdmkit._errors import InputError, RunError


def main() -> None:
    """Exit with 0, with 2 for bad input, with 1 for a failed run, or with 130 after Ctrl-C."""
    from afdmkit.cli._commands import app

    # Redirected output is cp1252 on Windows, which lacks most of what diagrams and names hold.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        app(prog_name="afdmkit")
    except (InputError, RunError, MemoryError) as error:
        message = "out of memory. Run less at once." if isinstance(error, MemoryError) else error
        print(f"error: {message}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        # Even asking whether such a file exists fails, so any command can meet this.
        if error.errno != errno.ENAMETOOLONG:
            raise
        print(f"error: {error.filename}: {error.strerror}. Choose a shorter name.", file=sys.stderr)
        sys.exit(2)
