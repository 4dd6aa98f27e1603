"""Input dialect to input dialect: writes out each `Derivative`, before anything is optimized.

`tangents` gives each statement's derivative as statements that are linear in the tangents. Forward
mode writes those down, and reverse mode their transposes (`cotangents`), from last to first.
"""
