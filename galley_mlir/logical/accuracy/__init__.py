"""Keeps the promise that a plan's error is of the order that the program as written could have.

`hazards` finds the floating-point sums that could lose digits if they were multiplied out. `guard`
plans each either as written, or expanded and with one of the `checks`. Entries that fail the check
are redone at run time, by the cheapest of the `methods`.
"""
