"""GNU Radio's serialised values (PMTs), as far as a file's headers need them."""

import struct
from typing import Any

_TRUE, _FALSE, _SYMBOL, _COMPLEX, _NIL, _UNIFORM_VECTOR = 0, 1, 2, 5, 6, 10
# A dictionary is a list of pairs. Older versions mark its links as pairs too.
_LINKS = (7, 9)
_SEQUENCES = (8, 12)
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


class Unpacker:
    """Reads values one after another. Bytes that are no PMT raise ValueError or struct.error."""

    def __init__(self, content: bytes) -> None:
        self._content, self._position = content, 0

    def dictionary(self) -> dict[str, Any]:
        try:
            links = self._value()
        except RecursionError:
            raise ValueError("the values are nested too deeply") from None
        if links is None:
            return {}
        if not isinstance(links, list) or not all(isinstance(pair, list) for pair in links[:-1]):
            raise ValueError("a dictionary is due")
        return {str(pair[0]): pair[1] for pair in links[:-1]}

    def _value(self) -> Any:
        """A chain of pairs is a list that ends with the chain's tail; a uniform vector is None."""
        (tag,) = self._next(">B")
        if tag in _LINKS:
            chain = []
            while tag in _LINKS:
                chain.append(self._value())
                (tag,) = self._next(">B")
            return [*chain, self._single(tag)]
        return self._single(tag)

    def _single(self, tag: int) -> Any:
        if tag in (_TRUE, _FALSE, _NIL):
            return None if tag == _NIL else tag == _TRUE
        if tag in _NUMBERS:
            return self._next(_NUMBERS[tag])[0]
        if tag == _COMPLEX:
            return complex(*self._next(">dd"))
        if tag == _SYMBOL:
            return self._next(f"{self._next('>H')[0]}s")[0].decode(errors="replace")
        if tag in _SEQUENCES:
            return tuple(self._value() for _ in range(self._next(">I")[0]))
        if tag == _UNIFORM_VECTOR:
            kind, length, padding = self._next(">BIB")
            if kind < len(_ELEMENT_BYTES):
                self._position += padding + length * _ELEMENT_BYTES[kind]
                return None
        raise ValueError(f"a value has the unknown tag {tag}")

    def _next(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(layout, self._content, self._position)
        self._position += struct.calcsize(layout)
        return values
