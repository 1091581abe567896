"""Numbers in a serialised message, for compiled code."""

from rspkf_ros.jit.intrinsics import Intrinsic

number_at = Intrinsic("number_at")
"""(bytes, offset, code): the number there, as a float. `code` is `ord` of its `struct` code."""
