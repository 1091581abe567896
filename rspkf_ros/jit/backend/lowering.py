"""Lower graphs to LLVM's text.

No source text is generated, so nothing in a model file can become code. Sigma points are worked
on eight at a time.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from rspkf_ros.digests import digest
from rspkf_ros.jit.backend.ir_types import DOUBLE, DOUBLES, INDEX, KERNEL, WORD, broadcast
from rspkf_ros.jit.vectors import LANES

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign")

# π/2 in pieces short enough that their products with the quadrant are exact.
_HALF_PI = (
    float.fromhex("0x1.921fb544p0"),
    float.fromhex("0x1.0b4611a6p-34"),
    2.0222662487959506e-21,
)
_EXACT_UP_TO = 1e6
_NO_FRACTION = 1.5 * 2**52  # A sum with this is rounded to a whole number.
_WORDS = ir.VectorType(WORD, LANES)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]


Node = Any
"""A node of an expression graph, with `op`, `args`, `value` and `varying`."""


class _Emitter:
    def __init__(self, module: ir.Module, name: str, program: Any) -> None:
        function = ir.Function(module, KERNEL, name)
        self.module, self.program = module, program
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.scope, self.reads, self.offsets, self.out, self.columns = function.args
        self.out.add_attribute("noalias")
        self.column: Any = None
        self.values: dict[Node, Any] = {}
        self.sines: dict[Node, Any] = {}

    def emit(self) -> None:
        builder, nodes = self.builder, self.program.nodes
        for node in (node for node in nodes if not node.varying):
            self.values[node] = self.lower(node, [self.values[arg] for arg in node.args])
        if not self.program.per_point:
            for row, output in enumerate(self.program.outputs):
                builder.store(self.values[output], builder.gep(self.out, [WORD(row)]))
            builder.ret_void()
            return
        before, loop = builder.block, builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        self.column = builder.phi(WORD)
        self.column.add_incoming(WORD(0), before)
        for node in (node for node in nodes if node.varying):
            self.values[node] = self.lower(node, [self.wide(arg) for arg in node.args])
        for row, output in enumerate(self.program.outputs):
            builder.store(self.wide(output), self.lanes_at(self.out, row), align=8)
        following, after = builder.add(self.column, WORD(LANES)), builder.append_basic_block()
        self.column.add_incoming(following, builder.block)
        stop = WORD(self.program.points) if self.program.points else self.columns
        builder.cbranch(builder.icmp_signed("<", following, stop), loop, after)
        builder.position_at_end(after)
        builder.ret_void()

    def wide(self, node: Node) -> Any:
        return self.values[node] if node.varying else broadcast(self.builder, self.values[node])

    def lanes_at(self, matrix: Any, row: int) -> Any:
        builder = self.builder
        index = builder.add(builder.mul(self.columns, WORD(row)), self.column)
        return builder.bitcast(builder.gep(matrix, [index]), DOUBLES.as_pointer())

    def lower(self, node: Node, args: list[Any]) -> Any:
        builder, op = self.builder, node.op
        kind = DOUBLES if node.varying else DOUBLE
        if op == "constant":
            return DOUBLE(node.value)
        if op == "scope":
            return builder.load(builder.gep(self.scope, [WORD(node.value)]))
        if op == "read":
            return builder.load(builder.gep(self.reads, [WORD(self.program.reads[node.value])]))
        if op == "offset":
            return builder.load(self.lanes_at(self.offsets, node.value), align=8)
        if op in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[op])(*args)
        if op in ("<", "<=", "==", "!="):
            compare = builder.fcmp_unordered if op == "!=" else builder.fcmp_ordered
            return builder.uitofp(compare(op, *args), kind)
        if op == "select":
            return builder.select(builder.fcmp_unordered("!=", args[0], kind(None)), *args[1:])
        if op == "row":
            return self.row(node.value.keys, args[0])
        if op == "cell":
            rows = node.args[0].value.rows
            start = builder.mul(builder.fptosi(args[0], WORD), WORD(rows.shape[1]))
            return self.entry(rows, builder.add(start, WORD(node.value)))
        if op == "plugin":
            return self.plugin(node, args)
        if op == "result":
            return args[0][node.value]
        if op in ("sin", "cos") and node.varying:
            if node.args[0] not in self.sines:
                self.sines[node.args[0]] = builder.call(_sincos(self.module), args)
            return builder.extract_value(self.sines[node.args[0]], int(op == "cos"))
        return _call(builder, op, *args)

    def entry(self, array: Any, index: Any) -> Any:
        name = f"table_{digest(array.tobytes())}"
        if name not in self.module.globals:
            data = ir.ArrayType(ir.IntType(8), array.nbytes)(bytearray(array.tobytes()))
            table = ir.GlobalVariable(self.module, data.type, name)
            table.initializer, table.global_constant, table.align = data, True, 8
        start = self.builder.bitcast(self.module.globals[name], DOUBLE.as_pointer())
        return self.builder.load(self.builder.gep(start, [index]))

    def row(self, keys: Any, key: Any) -> Any:
        """A binary search, unrolled."""
        builder, low, left = self.builder, WORD(0), len(keys)
        while left > 1:
            middle = builder.add(low, WORD(left // 2))
            reached = builder.fcmp_ordered("<=", self.entry(keys, middle), key)
            low = builder.select(reached, middle, low)
            left -= left // 2
        found = builder.fcmp_ordered("==", self.entry(keys, low), key)
        return builder.sitofp(builder.select(found, low, WORD(len(keys))), DOUBLE)

    def plugin(self, node: Node, args: list[Any]) -> list[Any]:
        builder, plugin = self.builder, node.value
        with builder.goto_entry_block():
            builder.position_at_start(builder.block)
            memory = builder.alloca(DOUBLE, len(args) + plugin.size)
        signature = ir.FunctionType(ir.VoidType(), [memory.type])
        function = builder.inttoptr(WORD(plugin.address), signature.as_pointer())
        slots = [builder.gep(memory, [WORD(i)]) for i in range(len(args) + plugin.size)]

        def once(scalars: list[Any]) -> list[Any]:
            for scalar, slot in zip(scalars, slots, strict=False):
                builder.store(scalar, slot)
            builder.call(function, [memory])
            return [builder.load(slot) for slot in slots[len(args) :]]

        return _by_lane(builder, once, args) if node.varying else once(args)


def _by_lane(builder: Any, function: Any, args: Sequence[Any]) -> list[Any]:
    results: list[Any] = []
    for lane in map(INDEX, range(LANES)):
        scalars = function([builder.extract_element(arg, lane) for arg in args])
        results = results or [DOUBLES(None)] * len(scalars)
        results = [
            builder.insert_element(*pair, lane) for pair in zip(results, scalars, strict=True)
        ]
    return results


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = args[0].type
    if name in (*_INTRINSICS, "fmuladd"):
        name = f"llvm.{name}.{f'v{LANES}' if kind == DOUBLES else ''}f64"
    elif kind == DOUBLES:
        return _by_lane(builder, lambda scalars: [_call(builder, name, *scalars)], args)[0]
    function = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(kind, [kind] * len(args)), name
    )
    return builder.call(function, args)


def _sincos(module: ir.Module) -> Any:
    """Sine and cosine of eight angles: the C library would take them one at a time."""
    if "sincos_lanes" in module.globals:
        return module.globals["sincos_lanes"]
    pair = ir.LiteralStructType([DOUBLES, DOUBLES])
    function = ir.Function(module, ir.FunctionType(pair, [DOUBLES]), "sincos_lanes")
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder, (angle,) = ir.IRBuilder(function.append_basic_block()), function.args

    def every(value: float) -> Any:
        return DOUBLES([value] * LANES)

    def give(sine: Any, cosine: Any) -> None:
        builder.ret(builder.insert_value(builder.insert_value(pair(None), sine, 0), cosine, 1))

    large = builder.fcmp_ordered(">", _call(builder, "fabs", angle), every(_EXACT_UP_TO))
    mask = builder.bitcast(large, ir.IntType(LANES))
    with builder.if_then(builder.icmp_unsigned("!=", mask, mask.type(0)), likely=False):
        give(_call(builder, "sin", angle), _call(builder, "cos", angle))
    shifted = _call(builder, "fmuladd", angle, every(2 / math.pi), every(_NO_FRACTION))
    quadrant = builder.fsub(shifted, every(_NO_FRACTION))
    for piece in _HALF_PI:
        angle = _call(builder, "fmuladd", quadrant, every(-piece), angle)
    square = builder.fmul(angle, angle)
    fourth = builder.fmul(square, square)

    def series(terms: list[float]) -> Any:
        """In pairs, which halves the chain of operations that wait for each other."""
        pairs = [
            _call(builder, "fmuladd", every(odd), square, every(even))
            for even, odd in zip(terms[1::2], terms[2::2], strict=True)
        ]
        rest = functools.reduce(
            lambda high, low: _call(builder, "fmuladd", high, fourth, low), pairs[::-1]
        )
        return _call(builder, "fmuladd", rest, square, every(terms[0]))

    sine, cosine = builder.fmul(series(_SINE), angle), series(_COSINE)
    count = builder.bitcast(shifted, _WORDS)  # Its last bits count the quarter turns.
    is_odd = builder.trunc(count, ir.VectorType(ir.IntType(1), LANES))

    def signed(value: Any, quarters: Any) -> Any:
        sign = builder.shl(builder.lshr(quarters, _WORDS([1] * LANES)), _WORDS([63] * LANES))
        return builder.bitcast(builder.xor(builder.bitcast(value, _WORDS), sign), DOUBLES)

    give(
        signed(builder.select(is_odd, cosine, sine), count),
        signed(builder.select(is_odd, sine, cosine), builder.add(count, _WORDS([1] * LANES))),
    )
    return function


def lower(programs: Sequence[Any]) -> str:
    """A module with a function for each program: kernel0, kernel1, and so on."""
    module = ir.Module("model")
    for index, program in enumerate(programs):
        _Emitter(module, f"kernel{index}", program).emit()
    return str(module)
