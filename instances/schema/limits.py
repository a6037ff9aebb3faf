"""How large an input may be. Each limit is far above real use, and exists so that a stray file is refused quickly."""

MAX_FILE_BYTES = 200_000_000  # also after decompression
MAX_NESTING = 40  # brackets, parentheses and blocks
MAX_BUSES = 500_000
MAX_PERIODS = 200_000
MAX_POSITIONS = 500  # of a tap changer or a switched shunt
MAX_ELEMENT_PERIODS = 100_000_000  # buses, branches and devices, times the periods

# Beyond these, squares and quotients in per unit are no longer safe.
LARGEST_NUMBER = 1e30
SMALLEST_DIVISOR = 1e-12

# The two directions of a branch count as equal up to this relative difference, which network reductions leave behind.
ROUNDING_ASYMMETRY = 1e-7
