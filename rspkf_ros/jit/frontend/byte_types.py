"""The code behind `raw_bytes`."""

import struct
from typing import Any

from llvmlite import ir
from numba import types

from rspkf_ros.jit.backend.ir_types import DOUBLE, WORD
from rspkf_ros.jit.frontend.callables import intrinsic


def _load(builder: Any, start: Any, code: str) -> Any:
    kind = {"d": DOUBLE, "f": ir.FloatType()}.get(code) or ir.IntType(8 * struct.calcsize(code))
    value = builder.load(builder.bitcast(start, kind.as_pointer()), align=1)
    if code in "df":
        return builder.fpext(value, DOUBLE)
    if code == "?":
        value = builder.icmp_unsigned("!=", value, kind(0))
    return builder.sitofp(value, DOUBLE) if code.islower() else builder.uitofp(value, DOUBLE)


@intrinsic
def number_at(raw: Any, offset: Any, code: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.gep(context.make_array(raw)(context, builder, args[0]).data, [args[1]])
        usual, after = builder.append_basic_block(), builder.append_basic_block()
        switch, blocks = builder.switch(args[2], usual), {"d": usual}
        for other in "f?bBhHiIqQ":
            blocks[other] = builder.append_basic_block()
            switch.add_case(WORD(ord(other)), blocks[other])
        builder.position_at_end(after)
        number = builder.phi(DOUBLE)
        for each, block in blocks.items():
            with builder.goto_block(block):
                number.add_incoming(_load(builder, start, each), block)
                builder.branch(after)
        return number

    return types.float64(raw, types.int64, types.int64), emit
