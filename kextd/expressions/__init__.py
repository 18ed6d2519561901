"""The language of computed fields and conditions.

An expression is parsed once, and is then evaluated a column at a time. No Python code is made from its text,
so it can reach nothing but its inputs and the functions in `functions.py`.
"""

from kextd.expressions.expression import Expression
from kextd.expressions.functions import composite

__all__ = ["Expression", "composite"]
