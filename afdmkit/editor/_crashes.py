"""Finding the block that crashed a process, from what the process wrote down as it died."""

import faulthandler
import inspect
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NoReturn

from afdmkit import Block

_OUR_PACKAGES = ("afdmkit", "afdmkit_blocks")
_FRAME = re.compile(r'^ +File "(.*)", line (\d+) in ', re.MULTILINE)


class CrashLog:
    """The dying process's side. The log's first line says where each plugin block's code is."""

    def __init__(self, path: Path) -> None:
        self._file, leave = path.open("a"), os._exit

        def leave_a_trace(status: int) -> NoReturn:
            faulthandler.dump_traceback(self._file, all_threads=False)
            leave(status)

        faulthandler.enable(self._file, all_threads=False)
        os._exit = leave_a_trace

    def begin(self, types: Mapping[str, type[Block]]) -> None:
        """Note the blocks that are about to run."""
        code = {name: list(_code_of(types[name])) for name in plugin_blocks(types)}
        self._file.truncate(0)
        print(json.dumps(code), file=self._file, flush=True)


def plugin_blocks(types: Mapping[str, type[Block]]) -> list[str]:
    return [name for name, block in types.items() if not _is_ours(block)]


def culprits(path: Path) -> tuple[list[str], str]:
    """The blocks that a log blames, and a sentence that says why."""
    first, _, trace = path.read_text(errors="replace").partition("\n")
    code = json.loads(first) if first.startswith("{") else {}
    # The innermost call comes first.
    for spelt, line in _FRAME.findall(trace):
        blamed = {
            block: Path(file).name
            for block, spans in code.items()
            for file, first_line, last_line in spans
            if _in_ascii(file) == spelt and first_line <= int(line) <= last_line
        }
        if blamed:
            name = next(iter(blamed.values()))
            return list(blamed), f" It was in {' or '.join(blamed)} ({name}, line {line})."
    return list(code), suspicion(list(code))


def suspicion(blocks: list[str]) -> str:
    """For a death that left no trace, such as one from lack of memory."""
    return f" A plugin may be the cause: {', '.join(blocks)}." if blocks else ""


def _is_ours(owner: type) -> bool:
    return owner.__module__.partition(".")[0] in _OUR_PACKAGES


def _code_of(block: type[Block]) -> Iterator[tuple[str, int, int]]:
    """The file, and the first and last line, of each method that the plugin wrote."""
    for owner in block.__mro__:
        for method in () if _is_ours(owner) else vars(owner).values():
            if inspect.isfunction(method):
                code = method.__code__
                last = max(line or 0 for *_, line in code.co_lines())
                yield code.co_filename, code.co_firstlineno, last


def _in_ascii(file: str) -> str:
    """A file's name as a trace spells it."""
    return file.encode("ascii", "backslashreplace").decode()
