"""A number type for numba that holds 16 floats, and computes with all of them at once.

Code on lanes reads as scalar code does, and LLVM turns it into the processor's own vector instructions. Left to
vectorise loops itself, it would keep numba's exp scalar, and send each step of a formula through memory.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

LANES = 16  # two of the widest registers, so that one's arithmetic fills the other's waits

_FLOATS, _INTEGERS, _BITS = (ir.VectorType(each, LANES) for each in (ir.DoubleType(), ir.IntType(64), ir.IntType(1)))
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    """A `scalar` converts to this by filling every lane."""

    def __init__(self, scalar: Any, family: type) -> None:
        super().__init__(f"vbill_lanes_{scalar}")
        self.scalar, self.family = scalar, family

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.family) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, self.family) else None


_NUMBERS, _MASK = _Lanes(types.float64, types.Number), _Lanes(types.boolean, types.Boolean)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS if kind == _MASK else _FLOATS))


def _assembled(builder: Any, values: list[Any]) -> Any:
    vector = ir.VectorType(values[0].type, LANES)(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


@lower_cast(types.Number, _Lanes)
@lower_cast(types.Boolean, _Lanes)
def _filled(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    first = _assembled(builder, [context.cast(builder, value, source, target.scalar)])
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _define(function: Any, result: Any, operands: tuple[Any, ...], generate: Callable[..., Any]) -> None:
    """`generate(builder, *values)` gives the instructions. It applies when any argument is in lanes."""

    def typed(*given: Any) -> Any:
        return result(*operands) if any(a == b for a, b in zip(given, operands, strict=True)) else None

    typers = {1: lambda a: typed(a), 2: lambda a, b: typed(a, b), 3: lambda a, b, c: typed(a, b, c)}
    type_callable(function)(lambda context: typers[len(operands)])
    lower_builtin(function, *operands)(lambda context, builder, signature, values: generate(builder, *values))


def _operation(result: Any, *operands: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes a function of compiled code from one that gives its instructions."""

    def define(generate: Callable[..., Any]) -> Any:
        _define(generate, result, operands, generate)
        return generate

    return define


def _define_operators() -> None:
    pair = (_NUMBERS, _NUMBERS)
    for name, instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            # No flag assumes finite values: a NaN must reach the sums, where it is noticed.
            _define(function, _NUMBERS, pair, lambda b, x, y, i=instruction: getattr(b, i)(x, y, flags=["contract"]))
    for function, symbol in {operator.lt: "<", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}.items():
        _define(function, _MASK, pair, lambda b, x, y, symbol=symbol: b.fcmp_ordered(symbol, x, y))
    _define(operator.and_, _MASK, (_MASK, _MASK), ir.IRBuilder.and_)
    _define(operator.or_, _MASK, (_MASK, _MASK), ir.IRBuilder.or_)
    _define(operator.neg, _NUMBERS, (_NUMBERS,), ir.IRBuilder.fneg)
    _define(abs, _NUMBERS, (_NUMBERS,), lambda b, x: _llvm(b, f"fabs.v{LANES}f64", _FLOATS, x))


_define_operators()


@_operation(_NUMBERS, _MASK, _NUMBERS, _NUMBERS)
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(mask, chosen, otherwise)


@_operation(types.boolean, _MASK)
def some(builder: Any, mask: Any) -> Any:
    return _llvm(builder, f"vector.reduce.or.v{LANES}i1", ir.IntType(1), mask)


@_operation(_NUMBERS, _NUMBERS)
def sqrt(builder: Any, x: Any) -> Any:
    return _llvm(builder, f"sqrt.v{LANES}f64", _FLOATS, x)


@_operation(_NUMBERS, _NUMBERS)
def into_exponent(builder: Any, x: Any) -> Any:
    """The floats whose exponent fields are the lowest bits of these."""
    return builder.bitcast(builder.shl(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * LANES)), _FLOATS)


@_operation(_NUMBERS, _NUMBERS)
def out_of_exponent(builder: Any, x: Any) -> Any:
    """2⁵² plus the exponent fields of these positive floats."""
    fields = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.bitcast(builder.or_(fields, _INTEGERS([(1023 + 52) << 52] * LANES)), _FLOATS)


@_operation(types.float64, _NUMBERS)
def across(builder: Any, x: Any) -> Any:
    """The sum of the lanes."""
    for bit in reversed(range((LANES - 1).bit_length())):
        partners = ir.VectorType(_INDEX, LANES)([lane ^ (1 << bit) for lane in range(LANES)])
        x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
    return builder.extract_element(x, _INDEX(0))


@intrinsic
def in_lanes(typing: Any, array: Any) -> Any:
    """A view of a C-ordered array of floats, without its last axis, which must be LANES long."""
    result = types.Array(_NUMBERS, array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, view = context.make_array(array)(context, builder, *arguments), context.make_array(result)
        shape, strides = (cgutils.unpack_tuple(builder, each)[:-1] for each in (source.shape, source.strides))
        view, size = view(context, builder), context.get_constant(types.intp, 8 * LANES)
        data = builder.bitcast(source.data, view.data.type)
        context.populate_array(view, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return view._getvalue()

    return result(array), generate


@intrinsic
def read(typing: Any, array: Any, first: Any) -> Any:
    """array[first:first + LANES], whatever its stride. Its last value stands for any beyond its end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, start, number = context.make_array(array)(context, builder, arguments[0]), arguments[1], ir.IntType(64)
        length, stride = builder.extract_value(source.shape, 0), builder.extract_value(source.strides, 0)
        result, stride = cgutils.alloca_once(builder, _FLOATS), number(8) if array.layout == "C" else stride

        def load(position: Any, kind: Any = _FLOATS.element) -> Any:
            address = builder.gep(builder.bitcast(source.data, cgutils.voidptr_t), [builder.mul(position, stride)])
            return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)

        inside = builder.icmp_signed("<=", builder.add(start, number(LANES)), length)
        with builder.if_else(inside, likely=True) as (whole, short):
            with whole, builder.if_else(builder.icmp_signed("==", stride, number(8))) as (adjacent, apart):
                with adjacent:
                    builder.store(load(start, _FLOATS), result)
                with apart:
                    values = [load(builder.add(start, number(lane))) for lane in range(LANES)]
                    builder.store(_assembled(builder, values), result)
            with short, cgutils.for_range(builder, number(LANES)) as lane:
                position = _llvm(
                    builder, "smin.i64", number, builder.add(start, lane.index), builder.sub(length, number(1))
                )
                builder.store(builder.insert_element(builder.load(result), load(position), lane.index), result)
        return builder.load(result)

    return _NUMBERS(array, types.intp), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start fetching the lanes so many bytes into the array. Beyond its end, this does nothing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.bitcast(context.make_array(array)(context, builder, arguments[0]).data, cgutils.voidptr_t)
        for line in range(0, 8 * LANES, 64):
            address = builder.gep(data, [builder.add(arguments[1], arguments[1].type(line))])
            _llvm(builder, "prefetch.p0", ir.VoidType(), address, _INDEX(0), _INDEX(3), _INDEX(1))

    return types.void(array, types.intp), generate
