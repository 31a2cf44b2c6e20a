"""A few rows of 8 doubles as a Numba value that lives in vector registers, with its arithmetic.

A row is one LLVM vector, which LLVM maps to one AVX-512, two AVX2 or four NEON registers. Its eight entries are called
lanes. A tile is eight rows. A strip is as many rows as leave registers free for intermediate values. In memory the rows
follow each other, at an offset in a flat array. Nothing here checks bounds.

The functions here, and those that `operation` decorates, run while a kernel is being compiled. They do not compute
numbers: they emit the LLVM instructions that will. Their arguments stand for values in the compiled code.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

DOUBLE = ir.DoubleType()
INT = ir.IntType(32)
WORD = ir.IntType(64)
ROW = ir.VectorType(DOUBLE, 8)
LANES = range(8)
FUSE = ("contract",)  # multiply-adds may fuse; nothing is reordered, so sums repeat exactly

# Whether the code is compiled for AVX-512, in which a whole row fits one register.
_FEATURES = numba.config.CPU_FEATURES
IS_WIDE = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)

# LLVM's values all have one Python class. These names say what a value holds in the compiled code.
Row: TypeAlias = ir.Value  # eight doubles
Rows: TypeAlias = list[Row]  # a tile or a strip
Pointer: TypeAlias = ir.Value  # the address of an entry of an array
Word: TypeAlias = ir.Value  # a 64-bit integer, such as an offset or a count

# A function that only compiled code can call. Numba settles its argument and return types at each call.
Intrinsic: TypeAlias = Callable[..., Any]
# A function that takes an `Emitter` and an intrinsic's arguments, and emits the intrinsic's instructions.
EmitFunction: TypeAlias = Callable[..., Rows | ir.Value | None]


class _RowsType(types.Type):
    """The Numba type of `height` rows."""

    def __init__(self, height: int) -> None:
        self.height = height
        super().__init__(f"Rows{height}")


TILE = _RowsType(8)
STRIP = _RowsType(8 if IS_WIDE else 2)


@register_model(_RowsType)
class _RowsModel(models.PrimitiveModel):
    """Tells Numba to represent a tile or strip as an LLVM array of vectors."""

    def __init__(self, manager: DataModelManager, rows_type: _RowsType) -> None:
        super().__init__(manager, rows_type, ir.ArrayType(ROW, rows_type.height))


class Emitter:
    """LLVM's builder, with the few row operations that all others are made of.

    A position in an array has two parts: an `offset` that is known at run time, and a `step` that is known already.
    """

    def __init__(self, context: BaseContext, builder: ir.IRBuilder) -> None:
        self.context = context
        self.builder = builder

    def unpack(self, numba_type: types.Type, value: ir.Value) -> Rows | ir.Value:
        """Return a tile or strip as its rows, an array as its data pointer, and a float as a row of copies."""
        if isinstance(numba_type, _RowsType):
            return cgutils.unpack_tuple(self.builder, value, numba_type.height)
        if isinstance(numba_type, types.Array):
            array = self.context.make_array(numba_type)(self.context, self.builder, value)
            return array.data
        if numba_type == types.float64:
            return self.broadcast(value)
        return value

    def shuffle(self, first: Row, second: Row, lanes: list[int]) -> Row:
        """Return the row of the chosen `lanes`, where 0 to 7 are those of `first` and 8 to 15 those of `second`."""
        return self.builder.shuffle_vector(first, second, ir.VectorType(INT, 8)(lanes))

    def broadcast(self, scalar: ir.Value) -> Row:
        """Return a row with this double in every lane."""
        row = self.builder.insert_element(ROW(None), scalar, INT(0))
        return self.broadcast_lane(row, 0)

    def broadcast_lane(self, row: Row, lane: int) -> Row:
        """Return a row with `row[lane]` in every lane."""
        return self.shuffle(row, row, [lane] * 8)

    def address(self, data: Pointer, offset: Word, step: int = 0) -> Pointer:
        """Return the address of `data[offset + step]`."""
        return self.builder.gep(data, [self.builder.add(offset, WORD(step))])

    def load_entry(self, data: Pointer, offset: Word, step: int = 0) -> ir.Value:
        """Return `data[offset + step]`."""
        return self.builder.load(self.address(data, offset, step))

    def load_broadcast(self, data: Pointer, offset: Word, step: int = 0) -> Row:
        """Return a row with `data[offset + step]` in every lane."""
        return self.broadcast(self.load_entry(data, offset, step))

    def load_row(self, data: Pointer, offset: Word, step: int = 0) -> Row:
        """Return the eight entries from `data[offset + step]` on."""
        source = self.builder.bitcast(self.address(data, offset, step), ROW.as_pointer())
        return self.builder.load(source, align=8)

    def store(self, data: Pointer, offset: Word, rows: Rows) -> None:
        """Write rows one after another, from `data[offset]` on."""
        for index, row in enumerate(rows):
            target = self.builder.bitcast(self.address(data, offset, 8 * index), ROW.as_pointer())
            self.builder.store(row, target, align=8)

    def plus_product(self, total: Row, left: Row, right: Row) -> Row:
        """Return total + left · right, lane by lane, as a fused multiply-add where the processor has one."""
        product = self.builder.fmul(left, right, flags=FUSE)
        return self.builder.fadd(total, product, flags=FUSE)

    def minus_product(self, total: Row, left: Row, right: Row) -> Row:
        """Return total − left · right, lane by lane, as a fused multiply-add where the processor has one."""
        product = self.builder.fmul(left, right, flags=FUSE)
        return self.builder.fsub(total, product, flags=FUSE)

    def new_accumulator(self) -> Pointer:
        """Return a variable that holds a row of zeros, for a sum over a loop. LLVM moves it into registers."""
        return cgutils.alloca_once_value(self.builder, constant(0))

    def accumulate(self, accumulator: Pointer, left: Row, right: Row) -> None:
        """Add left · right to an accumulator."""
        total = self.plus_product(self.builder.load(accumulator), left, right)
        self.builder.store(total, accumulator)

    def sqrt(self, row: Row) -> Row:
        """Return the square root of each lane."""
        prototype = ir.FunctionType(ROW, [ROW])
        function = cgutils.get_or_insert_function(self.builder.module, prototype, "llvm.sqrt.v8f64")
        return self.builder.call(function, [row])

    def transposed(self, tile: Rows) -> Rows:
        """Return the transpose of a tile, by swapping its off-diagonal squares of side 1, then 2, then 4."""
        rows = list(tile)
        for side in (1, 2, 4):
            upper_lanes = [8 + lane - side if lane & side else lane for lane in LANES]
            lower_lanes = [8 + lane if lane & side else lane + side for lane in LANES]
            for index in LANES:
                if index & side:
                    continue  # the lower row of a pair
                upper_row = rows[index]
                lower_row = rows[index + side]
                rows[index] = self.shuffle(upper_row, lower_row, upper_lanes)
                rows[index + side] = self.shuffle(upper_row, lower_row, lower_lanes)
        return rows


def constant(value: float) -> Row:
    """Return a row with this number in every lane."""
    return ROW([float(value)] * 8)


def operation(returns: types.Type) -> Callable[[EmitFunction], Intrinsic]:
    """Return a decorator that turns `emit(emitter, *arguments)` into a Numba intrinsic of the type `returns`.

    A kernel calls the intrinsic with the arguments alone. `emit` receives them as `Emitter.unpack` converts them, with
    every integer widened to 64 bits.
    """

    def decorate(emit: EmitFunction) -> Intrinsic:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            emitter = Emitter(context, builder)
            arguments = map(emitter.unpack, signature.args, values)
            result = emit(emitter, *arguments)
            if isinstance(returns, _RowsType):
                return cgutils.pack_array(builder, result)
            if result is None:
                return context.get_dummy_value()
            return result

        @functools.wraps(emit)
        def typer(typing_context: Context, *given_types: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
            widened = [types.int64 if isinstance(given, types.Integer) else given for given in given_types]
            return returns(*widened), generate

        return intrinsic(typer)

    return decorate


def _define_arithmetic(operators: Sequence[Callable[..., object]], instruction: str) -> None:
    """Make Python operators act entry by entry, by an LLVM instruction, on two values of one height or with a float."""
    signatures = []
    for rows_type in dict.fromkeys([TILE, STRIP]):  # with AVX-512 these are one type
        signatures.append(rows_type(rows_type, rows_type))
        signatures.append(rows_type(rows_type, types.float64))
        signatures.append(rows_type(types.float64, rows_type))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        height = signature.return_type.height
        operands = map(Emitter(context, builder).unpack, signature.args, values)
        left_rows, right_rows = (operand if isinstance(operand, list) else [operand] * height for operand in operands)
        emit_instruction = getattr(builder, instruction)
        rows = [emit_instruction(left, right, flags=FUSE) for left, right in zip(left_rows, right_rows, strict=True)]
        return cgutils.pack_array(builder, rows)

    for python_operator in operators:
        template = type(instruction, (ConcreteTemplate,), {"cases": signatures})
        infer_global(python_operator)(template)
        for signature in signatures:
            lower_builtin(python_operator, *signature.args)(generate)


_define_arithmetic((operator.add, operator.iadd), "fadd")
_define_arithmetic((operator.sub, operator.isub), "fsub")
_define_arithmetic((operator.mul, operator.imul), "fmul")
_define_arithmetic((operator.truediv,), "fdiv")
