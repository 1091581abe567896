"""How large a model or a number may be. Past these, input is refused rather than worked on."""

FILE_BYTES = 2_000_000
FILE_VALUES = 300_000  # After aliases are expanded.
FILE_DEPTH = 32
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 200
OPERATIONS = 50_000  # In all the compiled functions of a model.
STATES = 200
TERMS = 200  # Error terms, beside the states.
VECTOR_LENGTH = 1024
VALUES_PER_MESSAGE = 1024  # Elements times channels.
VALUES_TIMES_POINTS = 4_000_000
TOLERANCE = 100.0

HISTORY_MESSAGES = 20_000  # Kept for a rewind, however close their stamps.
HISTORY_BYTES = 128_000_000

LARGEST_VALUE = 1e15
"""No measurement is this large; a driver that says so means that it has none."""
LARGEST_ALTITUDE = 1e7
"""In metres, either way. No fix is that far from the ground."""

UNKNOWN_VARIANCE = 1e14
"""Of a position that could be anywhere on Earth."""
PLACED_VARIANCE = UNKNOWN_VARIANCE / 100
"""Below this, something is known of a position."""
