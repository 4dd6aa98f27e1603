"""Replays runs of short queries natively, from tapes that are recorded while Python runs them.

A tape makes the same launches as Python would. Wherever Python looks at a tensor to choose a case,
the tape has a guard, and leaves the rest to Python if that fails. So a call gives the same bits
with a tape or without, and when one is recorded changes only the speed.
"""
