"""A numba type that holds one float32 for each of `LANES` particles in vector registers.

LLVM's loop vectoriser keeps a sum in registers only when the loop that it vectorises is the
innermost, and here the sum over channel entries runs inside the loop over particles. Explicit
vectors lift that limit. LLVM splits them to fit the processor, be it SSE, AVX or NEON.

Numba's cache does not notice a change to this file: delete `__pycache__` after editing it.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types

# With AVX2 a complex sum then fills 8 registers, enough to keep two multiply-add units busy.
LANES = 32

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
# Numba's annotations count the typing context among a caller's arguments.
_intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    pass


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: _Lanes) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


_lanes = _Lanes("lanes")


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(table.data, _VECTOR.as_pointer()), [arguments[1]])


@_intrinsic
def load(_: Any, table: Any, row: Any) -> Any:
    """One row of a C-ordered float32 table of shape (row, LANES)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return _lanes(table, types.intp), generate


@_intrinsic
def store(_: Any, table: Any, row: Any, values: Any) -> Any:
    """Overwrite one row of a C-ordered float32 table of shape (row, LANES)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)

    return types.void(table, types.intp, _lanes), generate


@_intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), generate


def _fused(operation: str) -> Any:
    def typed(_: Any, total: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            product = builder.fmul(arguments[1], arguments[2], flags=["contract"])
            return getattr(builder, operation)(arguments[0], product, flags=["contract"])

        return _lanes(_lanes, _lanes, _lanes), generate

    return _intrinsic(typed)


add_product = _fused("fadd")  # total + left * right
subtract_product = _fused("fsub")  # total - left * right
