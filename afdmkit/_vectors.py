"""A small matrix product, whose sums stay in vector registers. Numba cannot arrange that itself.

Only `_compiled` imports this, once it has loaded Numba. Kernels do not notice a change to this
file, so delete their cache (`__pycache__/*.nb?`) after making one.
"""

# Numba's helpers for writing instructions have no type annotations.
# mypy: allow-untyped-calls

from itertools import product
from typing import Any

from llvmlite import binding, ir  # type: ignore[import-untyped]
from numba import extending, types
from numba.core import cgutils

# A patch of the result is this many rows of vectors, whose sums just fit the registers of AVX-512
# or AVX. For other processors, LLVM splits each vector into shorter ones.
_ROWS, _LANES = (5, 16) if binding.get_host_cpu_features().get("avx512f") else (4, 8)
_VECTORS = 3
_VECTOR = ir.VectorType(ir.FloatType(), _LANES)
_FUSED = ["contract"]


def multiply_in_patches(a: Any, b: Any, out: Any) -> None:
    """out[i, j] = sum over m of a[i, m] b[m, j]."""
    (rows, depth), columns = a.shape, b.shape[1]
    if columns >= _LANES:
        for i in range(0, rows, _ROWS):
            for j in range(0, columns, _VECTORS * _LANES):
                _patch(a, b, out, i, j)  # type: ignore[call-arg]
        return
    for i in range(rows):
        for j in range(columns):
            out[i, j] = 0
            for m in range(depth):
                out[i, j] += a[i, m] * b[m, j]


@extending.intrinsic
def _patch(_: Any, a: Any, b: Any, out: Any, row: Any, column: Any) -> Any:
    """Fill the patch of `out` whose corner is at `row` and `column`."""
    if all((one.dtype, one.ndim, one.layout) == (types.float32, 2, "C") for one in (a, b, out)):
        return types.void(a, b, out, types.intp, types.intp), _write_patch
    return None


def _write_patch(context: Any, code: Any, signature: Any, arguments: Any) -> None:
    """Write the instructions of `_patch` through `code`, which is LLVM's builder."""
    *values, row, column = arguments
    kinds = signature.args[:3]
    arrays = [context.make_array(k)(context, code, v) for k, v in zip(kinds, values, strict=True)]
    a, b, out = zip(kinds, arrays, strict=True)
    height, depth = cgutils.unpack_tuple(code, arrays[0].shape)
    _, width = cgutils.unpack_tuple(code, arrays[1].shape)

    def number_at(matrix: Any, i: Any, j: Any) -> Any:
        kind, array = matrix
        return cgutils.get_item_pointer(context, code, kind, array, [i, j])

    def vector_at(matrix: Any, i: Any, j: Any) -> Any:
        return code.bitcast(number_at(matrix, i, j), _VECTOR.as_pointer())

    def places(first: Any, count: int, step: int, end: Any) -> list[Any]:
        """Those that would pass the `end` move back, and only repeat some work."""
        last = code.sub(end, end.type(step))
        wanted = [code.add(first, first.type(step * number)) for number in range(count)]
        return [code.select(code.icmp_signed("<", one, last), one, last) for one in wanted]

    rows, columns = places(row, _ROWS, 1, height), places(column, _VECTORS, _LANES, width)
    sums = [cgutils.alloca_once_value(code, _VECTOR(None)) for _ in product(rows, columns)]
    with cgutils.for_range(code, depth) as loop:
        from_b = [code.load(vector_at(b, loop.index, j), align=4) for j in columns]
        from_a = [_spread(code, code.load(number_at(a, i, loop.index))) for i in rows]
        for total, (left, right) in zip(sums, product(from_a, from_b), strict=True):
            term = code.fmul(left, right, flags=_FUSED)
            code.store(code.fadd(code.load(total), term, flags=_FUSED), total)
    for total, (i, j) in zip(sums, product(rows, columns), strict=True):
        code.store(code.load(total), vector_at(out, i, j), align=4)


def _spread(code: Any, number: Any) -> Any:
    """A vector that holds `number` in every lane."""
    index = ir.IntType(32)
    first = code.insert_element(_VECTOR(None), number, index(0))
    return code.shuffle_vector(first, first, ir.VectorType(index, _LANES)(None))
