"""A few rows of 8 doubles as a Numba value that lives in vector registers, with its arithmetic.

A row is one LLVM vector, which LLVM maps to one AVX-512, two AVX2 or four NEON registers. In memory the rows
follow each other, at an offset in a flat array. Nothing here checks bounds.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

DOUBLE, INT, WORD = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
ROW = ir.VectorType(DOUBLE, 8)
LANES = range(8)
FUSE = ("contract",)  # multiply-adds may fuse; nothing is reordered, so sums repeat exactly

_FEATURES = numba.config.CPU_FEATURES
IS_WIDE = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)

Rows = list[Any]


class _RowsType(types.Type):
    def __init__(self, height: int) -> None:
        self.height = height
        super().__init__(f"Rows{height}")


TILE, STRIP = _RowsType(8), _RowsType(8 if IS_WIDE else 2)


@register_model(_RowsType)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _RowsType) -> None:
        super().__init__(manager, kind, ir.ArrayType(ROW, kind.height))


class Emitter:
    """LLVM's builder, with the few row operations that all others are made of."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def unpack(self, kind: Any, value: Any) -> Any:
        """A tile or strip as its rows, an array as its data pointer, a float as a constant row."""
        if isinstance(kind, _RowsType):
            return cgutils.unpack_tuple(self.builder, value, kind.height)
        if isinstance(kind, types.Array):
            return self.context.make_array(kind)(self.context, self.builder, value).data
        return self.spread(value) if kind == types.float64 else value

    def shuffle(self, first: Any, second: Any, parallelism: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(INT, 8)(parallelism))

    def spread(self, scalar: Any) -> Any:
        return self.lane(self.builder.insert_element(ROW(None), scalar, INT(0)), 0)

    def lane(self, row: Any, index: int) -> Any:
        return self.shuffle(row, row, [index] * 8)

    def at(self, data: Any, offset: Any, step: int = 0) -> Any:
        return self.builder.gep(data, [self.builder.add(offset, WORD(step))])

    def scalar(self, data: Any, offset: Any, step: int = 0) -> Any:
        return self.spread(self.builder.load(self.at(data, offset, step)))

    def row(self, data: Any, offset: Any, step: int = 0) -> Any:
        return self.builder.load(self.builder.bitcast(self.at(data, offset, step), ROW.as_pointer()), align=8)

    def minus_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fsub(total, self.builder.fmul(left, right, flags=FUSE), flags=FUSE)

    def store(self, data: Any, offset: Any, rows: Rows) -> None:
        for r, row in enumerate(rows):
            self.builder.store(row, self.builder.bitcast(self.at(data, offset, 8 * r), ROW.as_pointer()), align=8)

    def sqrt(self, row: Any) -> Any:
        prototype = ir.FunctionType(ROW, [ROW])
        function = cgutils.get_or_insert_function(self.builder.module, prototype, "llvm.sqrt.v8f64")
        return self.builder.call(function, [row])

    def transposed(self, square: Rows) -> Rows:
        """By swapping off-diagonal squares of side 1, 2 and 4."""
        rows = list(square)
        for side in (1, 2, 4):
            upper = [8 + c - side if c & side else c for c in LANES]
            lower = [8 + c if c & side else c + side for c in LANES]
            for r in (r for r in LANES if not r & side):
                pair = rows[r], rows[r + side]
                rows[r], rows[r + side] = self.shuffle(*pair, upper), self.shuffle(*pair, lower)
        return rows


def constant(value: float) -> Any:
    return ROW([float(value)] * 8)


def operation(returns: Any) -> Callable[..., Any]:
    """Make a Numba intrinsic of `emit(emitter, *arguments)`, which sees tiles and strips as lists of rows."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emitter = Emitter(context, builder)
            result = emit(emitter, *map(emitter.unpack, signature.args, values))
            if isinstance(returns, _RowsType):
                return cgutils.pack_array(builder, result)
            return context.get_dummy_value() if result is None else result

        @functools.wraps(emit)
        def typer(typing_context: Any, *kinds: Any) -> Any:
            return returns(*(types.int64 if isinstance(k, types.Integer) else k for k in kinds)), generate

        return intrinsic(typer)

    return decorate


def _define_arithmetic(symbols: tuple[Any, ...], instruction: str) -> None:
    """Entry-by-entry operators between two values of one height, or one and a float."""
    kinds, scalar = dict.fromkeys([TILE, STRIP]), types.float64
    cases = [each(*pair) for each in kinds for pair in ((each, each), (each, scalar), (scalar, each))]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = map(Emitter(context, builder).unpack, signature.args, values)
        rows = [side if isinstance(side, list) else [side] * signature.return_type.height for side in sides]
        results = [getattr(builder, instruction)(*pair, flags=FUSE) for pair in zip(*rows, strict=True)]
        return cgutils.pack_array(builder, results)

    for symbol in symbols:
        infer_global(symbol)(type(instruction, (ConcreteTemplate,), {"cases": cases}))
        for case in cases:
            lower_builtin(symbol, *case.args)(generate)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul, operator.imul), "fmul")
_define_arithmetic((operator.truediv,), "fdiv")
