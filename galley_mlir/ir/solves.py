"""The methods and tolerances that a `Solve` may name."""

METHODS = ("auto", "cg", "gmres", "direct")
"""Those for a square system, among which the user chooses."""

LEAST_SQUARES = "least squares"
"""The shortest `x` of least residual, for a matrix of any shape with no batches. `rtol` is the
share of the largest singular value up to which another counts as zero."""

SINGULAR_VALUES = "singular values"
"""Not `x` but the matrix's singular values, largest first and then zeros, as `lstsq` gives them."""

FULL_ACCURACY = 0.0
"""The `rtol` of NumPy's functions, which have none: an iteration goes as far as it can."""
