"""How large a model may be. Past these, input is refused at once rather than worked on."""

FILE_BYTES = 2_000_000
FILE_VALUES = 300_000  # After aliases are expanded.
FILE_DEPTH = 32
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 200
OPERATIONS = 50_000  # In all the compiled functions of a model.
STATES = 200
VECTOR_LENGTH = 1024
VALUES_PER_MESSAGE = 1024  # Elements times channels.
VALUES_TIMES_POINTS = 4_000_000
TOLERANCE = 100.0

UNKNOWN_VARIANCE = 1e14
"""Of a position that could be anywhere on Earth."""
