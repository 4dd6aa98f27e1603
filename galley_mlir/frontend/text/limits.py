"""The stated limits of a program. They keep later stages within Python's stack, and quick."""

MAX_CHARACTERS = 200_000
MAX_STATEMENTS = 2_000
MAX_OPERANDS = 1_000
"""The most operands in one call, or in one run of operators such as `a + b - c`."""
MAX_NESTING = 100
MAX_LOOP_NESTING = 20
MAX_RANK = 32
MAX_INDICES = 256
"""The most indices in scope at one place."""

TOO_DEEP = (
    f"the expression is nested more than {MAX_NESTING} deep; "
    "give parts of it names in statements of their own"
)
TOO_MANY_OPERANDS = (
    f"more than {MAX_OPERANDS} operands in a row; split them over several statements"
)
