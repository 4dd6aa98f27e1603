"""Binds `grad(loss, U)`: finds the value of `U` that the loss read, and writes a `Derivative`."""

from __future__ import annotations

from galley_mlir.frontend.text.loops import BodyBinder
from galley_mlir.frontend.text.syntax import TensorRead
from galley_mlir.frontend.text.variables import Binding, stored_as
from galley_mlir.frontend.types import InputType
from galley_mlir.ir.build import literal
from galley_mlir.ir.input import Derivative


class GradientBinder:
    """`names` are those that the program differentiates by."""

    def __init__(self, binder: BodyBinder, names: frozenset[str]) -> None:
        self.names, self._binder, self._statements = names, binder, binder.statements
        self._values: dict[str, list[Binding]] = {name: [] for name in names}

    def note(self, name: str, value: Binding) -> None:
        """A statement reads this value of a name."""
        if name in self.names and value not in self._values[name]:
            self._values[name].append(value)

    def bind(self, read: TensorRead) -> Binding:
        assert read.loss is not None
        loss, statements = self._loss(read.loss, read), self._statements
        self._binder.variable(read.name, read.place)
        sources, values = statements.sources(loss), self._values[read.name]
        used = [x for x in values if x.tensor.name in sources]
        name, shape, dtype = (used or [self._binder.variables[read.name]])[-1].tensor
        if dtype.kind != "f":
            raise read.place.error(
                f"'{read.name}' is {dtype}, and only real floats can be differentiated by; convert "
                f"it first, as in {read.name} = float64(...), or pass it as floats"
            )
        if statements.is_in_ended_loop(name):
            raise read.place.error(
                f"'{read.loss}' read '{read.name}' inside a loop that has ended; take the gradient "
                f"in that loop, or give the value from before it a name of its own, as in "
                f"start[i] = {read.name}[i], and start the loop from that"
            )
        one = statements.named("(one)", literal(1, self._binder.variables[read.loss].tensor.dtype))
        seeds = ((loss, one.name),)
        derivative = Derivative(read.tensor, shape, dtype, name, seeds, within_pass=False)
        return stored_as(statements.add(derivative), InputType(shape, dtype), read.place)

    def _loss(self, name: str, read: TensorRead) -> str:
        """The name of the statement that holds it."""
        tensor, term, *_ = self._binder.variable(name, read.place)
        if tensor.shape:
            raise read.place.error(
                f"'{name}' has the shape {tensor.shape}, and only a scalar has a gradient; "
                "aggregate it, as in loss = sum[i](...)"
            )
        if tensor.dtype.kind != "f":
            raise read.place.error(
                f"'{name}' is {tensor.dtype}, and only a real float has a gradient; compute it in "
                "floats, or take real(x) or abs(x)"
            )
        if term is not None and isinstance(term.value, float):  # no statement defines a constant
            return self._statements.named(name, literal(term.value, tensor.dtype)).name
        if self._statements.is_from_earlier_pass(tensor.name):
            raise read.place.error(
                f"'{name}' has its value from an earlier pass here; assign it in the loop's body "
                "before its gradient is taken"
            )
        return tensor.name
