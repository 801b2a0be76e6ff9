"""A numba type for explicit SIMD: one real or complex number in each lane of vector registers.

LLVM's loop vectoriser keeps a sum in registers only when the loop that it vectorises is the
innermost, and here sums over channel entries run inside loops over particles, paths or beams.
Explicit vectors lift that limit. LLVM splits them to fit the processor, be it SSE, AVX or NEON.

Lanes take + - * among themselves and with scalars. Rounding is fixed by the source, so that every
copy of a function gives the same result. Nothing checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from hwsync.estimator.compiling import EXACT, jit

# With AVX2 a complex sum then fills 8 registers, enough to keep two multiply-add units busy.
LANES, DOUBLE_LANES = 32, 16  # of float32, and of float64
# Loops that carry more than one such sum take half as many, or they would run out of registers.
HALF_LANES, HALF_DOUBLE_LANES = LANES // 2, DOUBLE_LANES // 2

_INDEX = ir.IntType(32)
_CACHE_LINE = 64  # bytes
# Of exp(j pi x). For |x| <= 1/2, the first term that a precision leaves out is below its rounding.
_TAYLOR = [(-1) ** (power // 2) * math.pi**power / math.factorial(power) for power in range(22)]
_TERMS = {types.float32: 13, types.float64: 21}


class _Lanes(types.Type):
    def __init__(self, precision: Any, is_complex: bool, half: bool = False) -> None:
        self.precision, self.is_complex, self.half = precision, is_complex, half
        super().__init__(f"{'half ' * half}{'complex ' * is_complex}{precision} lanes")

    @property
    def vector(self) -> ir.VectorType:
        if self.precision == types.float32:
            return ir.VectorType(ir.FloatType(), LANES >> self.half)
        return ir.VectorType(ir.DoubleType(), DOUBLE_LANES >> self.half)

    def alike(self, is_complex: bool) -> "_Lanes":
        return _Lanes(self.precision, is_complex, self.half)


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        both = ir.LiteralStructType([lanes.vector] * 2)
        super().__init__(manager, lanes, both if lanes.is_complex else lanes.vector)


class _Emitter(NamedTuple):
    """Writes LLVM code. A value is the list of its vectors: the real part, then any imaginary."""

    context: Any
    builder: Any
    lanes: _Lanes

    def unpack(self, value: Any, kind: Any) -> list[Any]:
        """Lanes as they are, and a scalar in every lane."""
        builder, vector = self.builder, self.lanes.vector
        parts = [builder.extract_value(value, n) for n in range(2)] if _complex(kind) else [value]
        if isinstance(kind, _Lanes):
            return parts
        scalar, spread = getattr(kind, "underlying_float", kind), []
        for part in parts:
            part = self.context.cast(builder, part, scalar, self.lanes.precision)
            first = builder.insert_element(vector(ir.Undefined), part, _INDEX(0))
            spread.append(self.shuffled(first, [0] * vector.count))
        return spread

    def pack(self, parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(self.builder, parts)

    def shuffled(self, vector: Any, order: list[int]) -> Any:
        mask = ir.VectorType(_INDEX, len(order))([_INDEX(n) for n in order])
        return self.builder.shuffle_vector(vector, vector, mask)

    def constant(self, value: float) -> Any:
        return self.lanes.vector([value] * self.lanes.vector.count)

    def call(self, name: str, *vectors: Any) -> Any:
        vector = self.lanes.vector
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(vector, [vector] * len(vectors)),
            f"llvm.{name}.v{vector.count}f{self.lanes.precision.bitwidth}",
        )
        return self.builder.call(function, vectors)

    def add(self, left: list[Any], right: list[Any]) -> list[Any]:
        return [*map(self.builder.fadd, left, right), *left[len(right) :], *right[len(left) :]]

    def subtract(self, left: list[Any], right: list[Any]) -> list[Any]:
        return self.add(left, [self.builder.fneg(part) for part in right])

    def add_product(self, total: list[Any], left: list[Any], right: list[Any]) -> list[Any]:
        sums = dict(enumerate(total))
        for i, a in enumerate(left):
            for j, b in enumerate(right):
                factor, part = self.builder.fneg(a) if i and j else a, (i + j) % 2
                if part in sums:
                    sums[part] = self.call("fmuladd", factor, b, sums[part])
                else:
                    sums[part] = self.builder.fmul(factor, b)
        return [sums[part] for part in range(len(sums))]

    def multiply(self, left: list[Any], right: list[Any]) -> list[Any]:
        return self.add_product([], left, right)

    def pointers(self, kind: Any, table: Any, row: Any) -> list[Any]:
        data, pointers = self.context.make_array(kind)(self.context, self.builder, table).data, []
        count, parts = self.lanes.vector.count, max(kind.ndim - 1, 1)
        start = self.builder.mul(row, row.type(count * parts if kind.ndim > 1 else 1))
        for part in range(parts):
            place = self.builder.gep(data, [self.builder.add(start, row.type(part * count))])
            pointers.append(self.builder.bitcast(place, self.lanes.vector.as_pointer()))
        return pointers

    def reduced(self, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
        while (count := vector.type.count) > 1:
            halves = list(range(count // 2)), list(range(count // 2, count))
            vector = combine(*(self.shuffled(vector, half) for half in halves))
        return self.builder.extract_element(vector, _INDEX(0))


def _complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, _Lanes) else isinstance(kind, types.Complex)


def _common(*kinds: Any) -> _Lanes | None:
    """The type of a sum or product, if there are lanes of one precision and width in it."""
    found = {kind.alike(False) for kind in kinds if isinstance(kind, _Lanes)}
    return found.pop().alike(any(map(_complex, kinds))) if len(found) == 1 else None


def _lowered(emit: Callable[..., list[Any]]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emitter = _Emitter(context, builder, _common(*signature.args) or signature.return_type)
        return emitter.pack(emit(emitter, *map(emitter.unpack, arguments, signature.args)))

    return generate


for _emit, _operators in {
    _Emitter.add: (operator.add, operator.iadd),
    _Emitter.subtract: (operator.sub, operator.isub),
    _Emitter.multiply: (operator.mul, operator.imul),
}.items():
    for _operator in _operators:
        extending.type_callable(_operator)(lambda _: lambda left, right: _common(left, right))
        for _kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
            extending.lower_builtin(_operator, *_kinds)(_lowered(_emit))

# Numba's annotations count the typing context among a caller's arguments.
_intrinsic: Any = extending.intrinsic


def _loaded(table: Any, half: bool) -> Any:
    lanes = _Lanes(table.dtype, table.ndim == 3, half)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emitter = _Emitter(context, builder, lanes)
        return emitter.pack([builder.load(p, align=4) for p in emitter.pointers(table, *arguments)])

    return lanes(table, types.intp), generate


def _zeros(table: Any, half: bool) -> Any:
    lanes = _Lanes(table.dtype, table.ndim == 3, half)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emitter = _Emitter(context, builder, lanes)
        return emitter.pack([emitter.constant(0.0)] * (1 + lanes.is_complex))

    return lanes(table), generate


@_intrinsic
def load(_: Any, table: Any, row: Any) -> Any:
    """A row of a C-ordered real table, of shape (row, lane) or, if complex, (row, 2, lane).

    Of a flat array, the entries from `row` on.
    """
    return _loaded(table, False)


@_intrinsic
def load_half(_: Any, table: Any, row: Any) -> Any:
    """`load`, of a table with half the lanes."""
    return _loaded(table, True)


@_intrinsic
def load_group(_: Any, table: Any, row: Any) -> Any:
    """`load`, of a table with `DOUBLE_LANES` lanes in either precision."""
    return _loaded(table, table.dtype == types.float32)


@_intrinsic
def store(_: Any, table: Any, row: Any, values: Any) -> Any:
    """Overwrite what `load` or `load_half` reads. A scalar goes to every lane of a full row."""
    lanes = _Lanes(table.dtype, table.ndim == 3, isinstance(values, _Lanes) and values.half)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emitter = _Emitter(context, builder, lanes)
        parts = emitter.unpack(arguments[2], values)
        for part, pointer in zip(parts, emitter.pointers(table, *arguments[:2]), strict=True):
            builder.store(part, pointer, align=4)

    return types.void(table, types.intp, values), generate


@_intrinsic
def zeros_like(_: Any, table: Any) -> Any:
    """Zero, in the type that `load` gives."""
    return _zeros(table, False)


@_intrinsic
def half_zeros_like(_: Any, table: Any) -> Any:
    """Zero, in the type that `load_half` gives."""
    return _zeros(table, True)


@_intrinsic
def group_zeros_like(_: Any, table: Any) -> Any:
    """Zero, in the type that `load_group` gives."""
    return _zeros(table, table.dtype == types.float32)


@_intrinsic
def as_complex(_: Any, real_part: Any, imaginary_part: Any) -> Any:
    """From two real lanes."""
    return real_part.alike(True)(real_part, imaginary_part), _lowered(lambda _, a, b: a + b)


@_intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """total + left * right, in fused multiply-adds."""
    lanes: Any = _common(total, left, right)
    return lanes(total, left, right), _lowered(_Emitter.add_product)


@_intrinsic
def conjugate(_: Any, values: Any) -> Any:
    """Of complex lanes."""
    return values(values), _lowered(lambda e, parts: [parts[0], e.builder.fneg(parts[1])])


@_intrinsic
def quarter_turned(_: Any, values: Any) -> Any:
    """j times complex lanes."""
    return values(values), _lowered(lambda e, parts: [e.builder.fneg(parts[1]), parts[0]])


@_intrinsic
def real(_: Any, values: Any) -> Any:
    """Of complex lanes."""
    return values.alike(False)(values), _lowered(lambda _, parts: parts[:1])


@_intrinsic
def imaginary(_: Any, values: Any) -> Any:
    """Of complex lanes."""
    return values.alike(False)(values), _lowered(lambda _, parts: parts[1:])


@_intrinsic
def turned(_: Any, turns: Any) -> Any:
    """exp(2 pi j turns), as the square of a series for half the angle."""

    def emit(emitter: _Emitter, parts: list[Any]) -> list[Any]:
        (x,) = emitter.subtract(parts, [emitter.call("rint", *parts)])
        square, half = emitter.builder.fmul(x, x), []
        for odd in range(2):
            series, *terms = map(emitter.constant, _TAYLOR[odd : _TERMS[turns.precision] : 2][::-1])
            for term in terms:
                series = emitter.call("fmuladd", series, square, term)
            half.append(emitter.builder.fmul(series, x) if odd else series)
        return emitter.multiply(half, half)

    return turns.alike(True)(turns), _lowered(emit)


@_intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum over the lanes."""

    def emit(emitter: _Emitter, parts: list[Any]) -> list[Any]:
        return [emitter.reduced(part, emitter.builder.fadd) for part in parts]

    both = types.complex64 if values.precision == types.float32 else types.complex128
    return (both if values.is_complex else values.precision)(values), _lowered(emit)


@_intrinsic
def largest(_: Any, values: Any) -> Any:
    """The maximum over real lanes."""

    def emit(emitter: _Emitter, parts: list[Any]) -> list[Any]:
        def larger(a: Any, b: Any) -> Any:
            return emitter.builder.select(emitter.builder.fcmp_ordered(">", a, b), a, b)

        return [emitter.reduced(parts[0], larger)]

    return values.precision(values), _lowered(emit)


# Tables of zeros that start on a cache line, since a load across two costs double.


@jit(**EXACT)
def real_table(rows: int) -> np.ndarray:
    """Float32, shape (row, LANES)."""
    spare = np.zeros((rows + 1) * LANES, np.float32)
    start = -np.intp(spare.ctypes.data) % _CACHE_LINE // 4
    return spare[start : start + rows * LANES].reshape((rows, LANES))


@jit(**EXACT)
def complex_table(rows: int) -> np.ndarray:
    """Float32, shape (row, 2, LANES)."""
    return real_table(2 * rows).reshape((rows, 2, LANES))


@jit(**EXACT)
def half_complex_table(rows: int) -> np.ndarray:
    """Float32, shape (row, 2, HALF_LANES). It is not zeroed."""
    spare = np.empty((rows + 1) * LANES, np.float32)
    start = -np.intp(spare.ctypes.data) % _CACHE_LINE // 4
    return spare[start : start + rows * LANES].reshape((rows, 2, HALF_LANES))


@jit(**EXACT)
def flat_table(count: int, precision: Any) -> np.ndarray:
    """Of `np.float32` or `np.float64`."""
    spare = np.zeros(count + DOUBLE_LANES, precision)
    start = -np.intp(spare.ctypes.data) % _CACHE_LINE // spare.itemsize
    return spare[start : start + count]


@jit(**EXACT)
def doubles(count: int) -> np.ndarray:
    """Float64 and flat."""
    return flat_table(count, np.float64)


@jit(**EXACT)
def complex_groups(rows: int, precision: Any) -> np.ndarray:
    """Shape (row, 2, DOUBLE_LANES)."""
    return flat_table(rows * 2 * DOUBLE_LANES, precision).reshape((rows, 2, DOUBLE_LANES))
