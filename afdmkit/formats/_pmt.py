"""GNU Radio's serialised values (PMTs), as far as headers and tags need them."""

import struct
from typing import Any

_TRUE, _FALSE, _SYMBOL, _COMPLEX, _NIL, _UNIFORM_VECTOR = 0, 1, 2, 5, 6, 10
# A dictionary is a list of pairs. Older versions mark its links as pairs too.
_LINKS = (7, 9)
_SEQUENCES = (8, 12)
_INT32, _DOUBLE, _UINT64, _INT64 = 3, 4, 11, 13
_NUMBERS = {_INT32: ">i", _DOUBLE: ">d", _UINT64: ">Q", _INT64: ">q"}
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def pack(value: float | str | None) -> bytes:
    if value is None or isinstance(value, bool):
        return bytes([_NIL if value is None else _TRUE if value else _FALSE])
    if isinstance(value, str):
        text = value.encode(errors="replace")[: 2**16 - 1]
        return struct.pack(">BH", _SYMBOL, len(text)) + text
    tag = _INT64 if isinstance(value, int) and abs(value) < 2**63 else _DOUBLE
    return bytes([tag]) + struct.pack(_NUMBERS[tag], value)


class Unpacker:
    """Reads values one after another. Bytes that are no PMT raise ValueError or struct.error."""

    def __init__(self, content: bytes, position: int = 0) -> None:
        self._content, self.position = content, position

    def dictionary(self) -> dict[str, Any]:
        try:
            links = self.value()
        except RecursionError:
            raise ValueError("the values are nested too deeply") from None
        if links is None:
            return {}
        if not isinstance(links, list) or not all(isinstance(pair, list) for pair in links[:-1]):
            raise ValueError("a dictionary is due")
        return {str(pair[0]): pair[1] for pair in links[:-1]}

    def value(self) -> Any:
        """A chain of pairs is a list that ends with the chain's tail; a uniform vector is None."""
        (tag,) = self.fields(">B")
        if tag in _LINKS:
            chain = []
            while tag in _LINKS:
                chain.append(self.value())
                (tag,) = self.fields(">B")
            return [*chain, self._single(tag)]
        return self._single(tag)

    def _single(self, tag: int) -> Any:
        if tag in (_TRUE, _FALSE, _NIL):
            return None if tag == _NIL else tag == _TRUE
        if tag in _NUMBERS:
            return self.fields(_NUMBERS[tag])[0]
        if tag == _COMPLEX:
            return complex(*self.fields(">dd"))
        if tag == _SYMBOL:
            return self.fields(f"{self.fields('>H')[0]}s")[0].decode(errors="replace")
        if tag in _SEQUENCES:
            return tuple(self.value() for _ in range(self.fields(">I")[0]))
        if tag == _UNIFORM_VECTOR:
            kind, length, padding = self.fields(">BIB")
            if kind < len(_ELEMENT_BYTES):
                self.position += padding + length * _ELEMENT_BYTES[kind]
                return None
        raise ValueError(f"a value has the unknown tag {tag}")

    def fields(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(layout, self._content, self.position)
        self.position += struct.calcsize(layout)
        return values
