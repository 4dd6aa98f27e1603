"""The built-in names of the text language, which a user's operator may not take."""

from __future__ import annotations

import math

import numpy as np

from galley_mlir.ir.operators import ADD, CAST, MAXIMUM, MINIMUM, MULTIPLY, OPERATORS, SHORT_NAMES

CONSTANTS = {"inf": math.inf, "nan": math.nan}
CASTS = {t.name: t for t in map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split())}
FUNCTIONS = {name: op for name, op in OPERATORS.items() if op != CAST}
FUNCTIONS |= {short: OPERATORS[name] for name, short in SHORT_NAMES.items()}
AGGREGATES = {"sum": ADD, "prod": MULTIPLY, "min": MINIMUM, "max": MAXIMUM}
ARG_EXTREMES = {"argmin": MINIMUM, "argmax": MAXIMUM}
AGGREGATE_NAMES = (*AGGREGATES, "any", "all", *ARG_EXTREMES)
