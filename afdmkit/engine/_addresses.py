"""Addresses such as tcp://HOST:PORT, which stand where a path would and choose their own block."""

from collections.abc import Mapping
from typing import Any

from afdmkit.engine._block import Block, path_parameters
from afdmkit.engine._registry import registry


def is_address(text: str) -> bool:
    return any(_opens(block_type, text) for block_type in registry().blocks.values())


def stand_ins(block_type: type[Block]) -> list[type[Block]]:
    """The blocks that open addresses, and have this one's ports and the name of its path."""
    return [
        other
        for other in registry().blocks.values()
        if other.address_schemes and path_parameters(other) & path_parameters(block_type)
        if (other.inputs, other.outputs) == (block_type.inputs, block_type.outputs)
    ]


def type_for_address(block_type: type[Block], values: Mapping[str, Any]) -> type[Block]:
    """The block that opens the address among `values`, or `block_type` if there is none."""
    paths = path_parameters(block_type)
    if not any(is_address(str(values.get(key))) for key in paths):
        return block_type
    for other in (block_type, *stand_ins(block_type)):
        if any(_opens(other, str(values.get(key))) for key in path_parameters(other) & paths):
            return other
    return block_type


def _opens(block_type: type[Block], text: str) -> bool:
    scheme, colon, _ = text.partition(":")
    return bool(colon) and scheme.lower() in block_type.address_schemes
