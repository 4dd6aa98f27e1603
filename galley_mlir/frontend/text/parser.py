"""Parses text into `Syntax`, and checks all that can be decided without the tensors."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import TypeAlias

from galley_mlir.errors import ProgramError
from galley_mlir.frontend.statements import Names
from galley_mlir.frontend.text import limits, syntax
from galley_mlir.frontend.text.place import did_you_mean
from galley_mlir.frontend.text.source import ProgramText
from galley_mlir.frontend.text.syntax import IndexName, Integers, Node, Operation, Position
from galley_mlir.frontend.user_operators import registry
from galley_mlir.frontend.vocabulary import CONSTANTS, INFIXES, SOLVE_USAGE, SWEEPS, usage
from galley_mlir.ir.verbs import Keep

_PREFIX: dict[type, str] = {ast.USub: "negative", ast.UAdd: "positive", ast.Invert: "invert"}

_Scope: TypeAlias = Mapping[str, str]
"""The unique name of each index that is in scope, by its spelling."""


def parse(text: str) -> syntax.Syntax:
    """Parse a program, or raise a `ProgramError` that points at the fault."""
    if not isinstance(text, str):
        raise ProgramError(
            f"a program is a string such as 't = sum[i](x[i])', not {type(text).__name__}"
        )
    source, generation = ProgramText(text), registry.generation()
    statements = source.statements()
    if not statements:
        raise ProgramError("the program is empty; write a statement such as t = sum[i](x[i])")
    parser = _ProgramParser(source)
    lines = parser.block(statements)
    inputs = (*parser.inputs, *parser.optional), (*parser.optional,)
    results = (*dict.fromkeys(parser.assigned),), parser.last
    names = *inputs, *results, (*parser.indices,)
    return syntax.Syntax(lines, *names, text, generation, frozenset(parser.variables))


class _ProgramParser:
    """Parses statements in the order of the text, and collects the names that they use."""

    def __init__(self, source: ProgramText) -> None:
        self.inputs: dict[str, None] = {}
        self.optional: list[str] = []
        self.assigned: list[str] = []
        self.last = ""
        self.variables: set[str] = set()
        self.indices: dict[str, None] = {}
        self._source = source
        self._known: set[str] = set()
        self._counters: dict[str, bool] = {}
        self._scalars: dict[str, bool] = {}
        self._count = self._depth = 0

    def block(self, statements: list[ast.stmt]) -> tuple[syntax.Line, ...]:
        return tuple(map(self._line, statements))

    def _line(self, statement: ast.stmt) -> syntax.Line:
        self._count += 1
        match statement:
            case _ if self._count > limits.MAX_STATEMENTS:
                problem = (
                    f"more than {limits.MAX_STATEMENTS} statements; "
                    "run the program in several parts"
                )
            case ast.Assign(targets=[target], value=value):
                assignment = self._assignment(target, value)
                self.last = assignment.name
                if self._depth and self.last not in self._known and self.last not in self.inputs:
                    self.optional.append(self.last)
                self._note_assigned(assignment.name)
                if assignment.indices:
                    self._scalars.pop(assignment.name, None)
                else:
                    self._scalars[assignment.name] = False
                return assignment
            case ast.While(test=test):
                condition = self._assignment(None, test, in_while=True)
                body, assigns = self._body(statement, len(self.assigned))
                return syntax.WhileLoop((condition,), body, assigns, self._source.place(statement))
            case ast.For():
                return self._for_loop(statement)
            case ast.If(test=test, body=[ast.Break()]) if self._depth:
                return syntax.BreakIf(self._assignment(None, test))
            case ast.Break() if self._depth:
                place = self._source.place(statement)
                return syntax.BreakIf(syntax.Assignment("", (), True, (), place))
            case ast.If(body=[ast.Break()]) | ast.Break():
                problem = "'break' leaves a loop, and this is in none; indent it below a loop"
            case ast.If():
                problem = "the only 'if' is 'if condition: break'; write where(condition, a, b)"
            case ast.AugAssign():
                problem = "there is no update in place; write y[i] = y[i] + ..."
            case ast.Expr():
                problem = "a statement needs a left side; write t = ... or y[i] = ..."
            case _:
                problem = "a statement assigns one name; write t = ... or y[i] = ..."
        raise self._source.place(statement).error(problem)

    def _for_loop(self, loop: ast.For) -> syntax.ForLoop:
        place = self._source.place(loop.target)
        if not isinstance(loop.target, ast.Name) or place.excerpt in CONSTANTS:
            raise place.error("a counter is one name, as in 'for t in range(n):'")
        match loop.iter:
            case ast.Call(ast.Name("range"), args, []) if 1 <= len(args) <= 3:
                bounds = tuple(self._assignment(None, arg) for arg in args)
            case _:
                raise self._source.place(loop.iter).error(
                    "a loop counts over range(stop), range(start, stop) or range(start, stop, "
                    "step); an index runs over its whole extent by itself, as in sum[j](A[i,j])"
                )
        counter, first = place.excerpt, len(self.assigned)
        self._note_assigned(counter)
        was_counting = self._counters.get(counter, False)
        self._counters[counter] = True
        body, assigns = self._body(loop, first)
        self._counters[counter] = was_counting
        return syntax.ForLoop(counter, bounds, body, assigns, self._source.place(loop))

    def _body(
        self, loop: ast.While | ast.For, first: int
    ) -> tuple[tuple[syntax.Line, ...], tuple[str, ...]]:
        """A loop's body, and the names that have been assigned from the `first` on."""
        self._depth += 1
        body = self.block(loop.body)
        self._depth -= 1
        if all(isinstance(line, syntax.BreakIf) for line in body):
            raise self._source.place(loop).error(
                "this loop's body assigns nothing; write a statement such as k = k + 1 in it"
            )
        return body, tuple(dict.fromkeys(self.assigned[first:]))

    def _note_assigned(self, name: str) -> None:
        self.assigned.append(name)
        self._known.add(name)
        if not self._counters.get(name):
            self._counters.pop(name, None)

    def _assignment(
        self, target: ast.expr | None, value: ast.expr, in_while: bool = False
    ) -> syntax.Assignment:
        """Parse a statement, or with no target a scalar in the header of a loop or a break."""
        scalars = (self._scalars if self._depth else {}) | self._counters
        first = _StatementParser(self._source, scalars, in_while)
        assignment = first.assignment(target, value, ())
        self.indices |= first.declared | dict.fromkeys(first.unbound)
        if first.unbound:
            # Only now is it known that these names are indices, wherever they stand.
            second = _StatementParser(self._source, scalars, in_while)
            assignment = second.assignment(target, value, tuple(first.unbound.values()))
        self.variables.update(read.name for read in assignment.reads if read.loss)
        names = (*(read.name for read in assignment.reads), *first.watched)
        self.inputs.update({name: None for name in names if name not in self._known})
        return assignment


class _StatementParser:
    """Parses one statement. `unbound` collects the indices that are to be summed implicitly.

    `counters` is true for the counters of the loops around it, which are positions in a subscript.
    It is false for scalars that could be mistaken for such: earlier counters, and any in a body.
    """

    def __init__(self, source: ProgramText, counters: Mapping[str, bool], in_while: bool) -> None:
        self.unbound: dict[str, IndexName] = {}
        self.declared: dict[str, None] = {}
        self.watched: list[str] = []
        self._counters, self._in_while = counters, in_while
        self._place = source.place
        self._place_between = source.place_between
        self._names = Names()
        self._reads: list[syntax.TensorRead] = []

    def assignment(
        self, target: ast.expr | None, value: ast.expr, unbound: tuple[IndexName, ...]
    ) -> syntax.Assignment:
        place = self._place(target or value)
        items: list[ast.expr] = []
        match target:
            case None:
                name = ""
            case ast.Name():
                name = self._spelling(target)
            case ast.Subscript(value=ast.Name() as base):
                name, items = self._spelling(base), self._subscript_items(target)
            case _:
                raise place.error("the left side must be a name, as in t = ... or y[i] = ...")
        if name in CONSTANTS:
            raise place.error(f"'{name}' is a constant; choose another name")
        for at in map(self._place, items):
            if self._counters.get(at.excerpt):
                raise at.error(
                    f"'{at.excerpt}' counts the loop's passes, and only indices stand on the left; "
                    "an index runs over its whole extent by itself, and one position is set as in "
                    f"y[j] = where(j == {at.excerpt}, new, y[j])"
                )
        indices, scope = self._bind(items, {}, "on the left")
        scope |= {index.name: self._names.fresh(index.name) for index in unbound}
        _check_index_count(scope, unbound)
        body = self._expression(value, scope, 1)
        if unbound and target is None:
            raise unbound[0].place.error(
                f"index '{unbound[0].name}' is not bound, and this must be one scalar; "
                f"aggregate over it, as in any[{unbound[0].name}](...)"
            )
        if unbound:
            form = f"sum[{','.join(index.name for index in unbound)}](...)"
            if not _is_product(body):
                raise unbound[0].place.error(
                    f"index '{unbound[0].name}' is not bound, and only a plain product is summed "
                    f"implicitly; write {form} around the part to sum, or put the index on the left"
                )
            body = syntax.Reduction("sum", unbound, body, self._place(value))
        return syntax.Assignment(name, indices, body, tuple(self._reads), place)

    def _spelling(self, name: ast.Name) -> str:
        """The name as it was typed. Python's own is normalized, and could miss a caller's key."""
        return self._place(name).excerpt

    def _bind(
        self, items: list[ast.expr], outer: _Scope, where: str
    ) -> tuple[tuple[IndexName, ...], dict[str, str]]:
        """Declare new indices, and give them with the scope within which they hold."""
        bound: dict[str, IndexName] = {}
        for item in items:
            place = self._place(item)
            if not isinstance(item, ast.Name):
                raise place.error(
                    f"only index names may stand {where}; "
                    "choose positions on the right, as in where(i == 0, a, b)"
                )
            if place.excerpt in bound:
                raise place.error(
                    f"index '{place.excerpt}' is repeated {where}; "
                    "use two names, and (i == j) for a diagonal"
                )
            self.declared[place.excerpt] = None
            bound[place.excerpt] = IndexName(self._names.fresh(place.excerpt), place)
        scope = {**outer, **{spelling: index.name for spelling, index in bound.items()}}
        _check_index_count(scope, tuple(bound.values()))
        return tuple(bound.values()), scope

    def _expression(self, node: ast.expr, scope: _Scope, depth: int) -> Node:
        place = self._place(node)
        if depth > limits.MAX_NESTING:
            raise place.error(limits.TOO_DEEP)
        match node:
            case ast.Constant(value=int() | float() | complex() as value):
                return value
            case ast.Name() if place.excerpt in scope:
                return IndexName(scope[place.excerpt], place)
            case ast.Name() if place.excerpt in CONSTANTS:
                return CONSTANTS[place.excerpt]
            case _ if isinstance(node, ast.Name | ast.Subscript) or self._is_gradient(node):
                self._reads.append(self._read(node, scope, depth + 1))
                return self._reads[-1]
            case ast.UnaryOp(op, inner):
                operand = self._expression(inner, scope, depth + 1)
                return Operation(_PREFIX[type(op)], operand, place)
            case ast.BinOp():
                return self._infix(node, scope, depth + 1)
            case ast.Compare(left=left, ops=[_], comparators=[right]):
                first, second = (self._expression(x, scope, depth + 1) for x in (left, right))
                place = self._place_between(left, right)
                link = Operation(INFIXES[place.excerpt].name, second, place)
                return syntax.Infix(first, (link,))
            case ast.Compare():
                raise place.error(
                    "comparisons cannot be chained, and & and | bind more tightly than they do; "
                    "put each in parentheses, as in (i < j) & (j < k)"
                )
            case ast.Call():
                return self._call(node, scope, depth + 1)
            case ast.Attribute():
                raise place.error(
                    "a name has no attributes; write exp(x) for np.exp(x), and A[j,i] for A.T"
                )
        raise place.error("expected a number, an access such as A[i,j], an operator or a call")

    def _infix(self, node: ast.BinOp, scope: _Scope, depth: int) -> syntax.Infix:
        spine = [node]
        while isinstance(spine[-1].left, ast.BinOp):
            spine.append(spine[-1].left)
        if len(spine) >= limits.MAX_OPERANDS:
            raise self._place(node).error(limits.TOO_MANY_OPERANDS)
        first = self._expression(spine[-1].left, scope, depth)
        links = []
        for step in reversed(spine):
            place = self._place_between(step.left, step.right)
            if isinstance(step.op, ast.MatMult):
                raise place.error("there is no '@'; write sum[j](A[i,j] * B[j,k])")
            operand = self._expression(step.right, scope, depth)
            links.append(Operation(INFIXES[place.excerpt].name, operand, place))
        return syntax.Infix(first, tuple(links))

    def _call(self, node: ast.Call, scope: _Scope, depth: int) -> Node:
        place = self._place(node.func)
        if node.keywords:
            raise self._place(node.keywords[0].value).error(
                "arguments have no keywords; an aggregate names its indices, as in sum[j](...)"
            )
        if len(node.args) > limits.MAX_OPERANDS:
            raise place.error(limits.TOO_MANY_OPERANDS)
        match node.func:
            case ast.Name() if place.excerpt == "changed" and not registry.hides(
                "changed", len(node.args), has_indices=False
            ):
                return self._changed(node)
            case ast.Name():
                args = [self._expression(arg, scope, depth) for arg in node.args]
                return syntax.Call(place.excerpt, tuple(args), place)
            case ast.Subscript(value=ast.Name() as function, slice=inside):
                name = self._spelling(function)
                if name in SWEEPS and not registry.hides(name, len(node.args), has_indices=True):
                    return self._sweep(name, _items(inside), node, scope, depth)
                if name == "solve" and not registry.hides(name, len(node.args), has_indices=True):
                    return self._solve(_items(inside), node, scope, depth)
                if len(node.args) != 1 or not _items(inside):
                    raise place.error(
                        f"write an aggregate as {name}[indices](one expression)"
                        + did_you_mean(name, SWEEPS)
                    )
                indices, inner = self._bind(_items(inside), scope, "in an aggregate's brackets")
                body = self._expression(node.args[0], inner, depth)
                return syntax.Reduction(name, indices, body, place)
        raise place.error("only a plain name can be called; write exp(x) or sum[j](...)")

    def _changed(self, call: ast.Call) -> syntax.Changed:
        place = self._place(call.func)
        if not self._in_while:
            raise place.error(
                "'changed' stands only in the condition of a while loop; elsewhere, keep the old "
                "value under another name and compare, as in any[i](x[i] != old[i])"
            )
        places = [self._place(arg) for arg in call.args]
        if not places or not all(isinstance(arg, ast.Name) for arg in call.args):
            raise place.error("'changed' takes names without subscripts, as in changed(x, y)")
        self.watched += [at.excerpt for at in places]
        return syntax.Changed(tuple((at.excerpt, at) for at in places))

    def _sweep(
        self, name: str, items: list[ast.expr], call: ast.Call, scope: _Scope, depth: int
    ) -> syntax.SweepCall:
        place = self._place(call.func)
        if len(items) != 1 or not isinstance(items[0], ast.Name):
            raise place.error(f"'{name}' runs along one index; write {usage(name)}")
        at = self._place(items[0])
        expected = 1 + isinstance(SWEEPS[name], Keep)
        if len(call.args) != expected:
            raise place.error(
                f"'{name}' takes {expected} argument{'s' * (expected > 1)}, not {len(call.args)}; "
                f"write {usage(name, at.excerpt)}"
            )
        if at.excerpt not in scope:
            raise at.error(
                f"index '{at.excerpt}' is not bound, and '{name}' leaves it free; put it on the "
                f"left, or aggregate over it, as in sum[{at.excerpt}]({usage(name, at.excerpt)})"
            )
        body, *rest = (self._expression(arg, scope, depth) for arg in call.args)
        count = Integers(rest[0], self._place(call.args[1])) if rest else None
        return syntax.SweepCall(name, IndexName(scope[at.excerpt], at), body, count, place)

    def _solve(
        self, items: list[ast.expr], call: ast.Call, scope: _Scope, depth: int
    ) -> syntax.SolveCall:
        place = self._place(call.func)
        if len(items) != 2 or len(call.args) != 2:
            raise place.error(f"'solve' takes two indices and two arguments; write {SOLVE_USAGE}")
        (row, _), inner = self._bind(items, scope, "in a solve's brackets")
        at = self._place(items[1])
        if at.excerpt not in scope:
            raise at.error(
                f"index '{at.excerpt}' is not bound, and 'solve' leaves it free; put it on the "
                f"left, as in {SOLVE_USAGE}"
            )
        inner[at.excerpt] = scope[at.excerpt]
        matrix, right = (self._expression(arg, inner, depth) for arg in call.args)
        return syntax.SolveCall(row, IndexName(scope[at.excerpt], at), matrix, right, place)

    def _read(self, node: ast.expr, scope: _Scope, depth: int) -> syntax.TensorRead:
        place = self._place(node)
        layers: list[list[ast.expr]] = []
        while isinstance(node, ast.Subscript):
            layers.append(self._subscript_items(node))
            node = node.value
        loss = None
        if isinstance(node, ast.Call) and self._is_gradient(node):
            loss, node = self._gradient(node)
        if not isinstance(node, ast.Name):
            raise place.error("only a name takes a subscript; assign the expression to one first")
        views = tuple(tuple(map(self._cut, layer)) for layer in reversed(layers[1:]))
        subscripts = tuple(self._subscript(x, scope, depth) for layer in layers[:1] for x in layer)
        return syntax.TensorRead(self._spelling(node), views, subscripts, place, loss)

    def _is_gradient(self, node: ast.expr) -> bool:
        match node:
            case ast.Call(ast.Name() as function, args) if self._spelling(function) == "grad":
                return not registry.hides("grad", len(args), has_indices=False)
        return False

    def _gradient(self, call: ast.Call) -> tuple[str, ast.expr]:
        """The loss's name and the variable."""
        match call:
            case ast.Call(_, [ast.Name() as loss, ast.Name() as variable], []):
                self.watched.append(self._spelling(loss))
                return self.watched[-1], variable
        raise self._place(call).error(
            "'grad' takes two names without subscripts: that of a scalar, and that of what to "
            "differentiate by; write grad(loss, U)[i,k]"
        )

    def _subscript_items(self, node: ast.Subscript) -> list[ast.expr]:
        items = _items(node.slice)
        if len(items) > limits.MAX_RANK:
            raise self._place(node).error(
                f"{len(items)} dimensions, and the limit is {limits.MAX_RANK}; merge some of them"
            )
        return items

    def _subscript(
        self, item: ast.expr, scope: _Scope, depth: int
    ) -> IndexName | Position | Integers:
        place = self._place(item)
        if isinstance(item, ast.Slice):
            raise place.error("a slice goes in brackets before the indices, as in A[1:5, :][i,j]")
        if not isinstance(item, ast.Name):
            reads = len(self._reads)
            if any(isinstance(node, ast.Name) for node in ast.walk(item)):
                key = self._expression(item, scope, depth)
                if len(self._reads) > reads:
                    return Integers(key, place)
            return Position(self._integer(item), place)
        if place.excerpt in scope:
            return IndexName(scope[place.excerpt], place)
        if self._counters.get(place.excerpt):
            return Integers(self._expression(item, scope, depth), place)
        if place.excerpt in self._counters:
            raise place.error(
                f"'{place.excerpt}' names a scalar, and could be an index too; "
                f"write +{place.excerpt} for that position, or sum[{place.excerpt}](...)"
            )
        return self.unbound.setdefault(place.excerpt, IndexName(place.excerpt, place))

    def _cut(self, item: ast.expr) -> Position | slice:
        place = self._place(item)
        if isinstance(item, ast.Name | ast.Subscript):
            raise place.error("indices go together in the last brackets, as in A[i,j]")
        if not isinstance(item, ast.Slice):
            return Position(self._integer(item), place)
        parts = (item.lower, item.upper, item.step)
        start, stop, step = (None if part is None else self._integer(part) for part in parts)
        if step == 0:
            raise place.error("a slice's step cannot be zero; leave it out for a step of 1")
        return slice(start, stop, step)

    def _integer(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(value=value) if type(value) is int:
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(value=value)) if type(value) is int:
                return -value
        raise self._place(node).error(
            "a subscript holds index names, whole numbers and integers that are read from tensors, "
            "and a slice only whole numbers; shift with a slice, as in x[1:][i], or select with a "
            "comparison, as in (j == i + 1)"
        )


def _items(inside: ast.expr) -> list[ast.expr]:
    return inside.elts if isinstance(inside, ast.Tuple) else [inside]


def _check_index_count(scope: _Scope, new: tuple[IndexName, ...]) -> None:
    if len(scope) > limits.MAX_INDICES:
        raise new[-1].place.error(
            f"more than {limits.MAX_INDICES} indices at once; split the statement in several"
        )


def _is_constant(node: Node) -> bool:
    match node:
        case Operation(operand=operand):
            return _is_constant(operand)
        case syntax.Infix(first, links):
            return _is_constant(first) and all(_is_constant(link.operand) for link in links)
    return isinstance(node, syntax.PythonScalar)


def _is_product(node: Node) -> bool:
    """Whether the node is only accesses and constants joined by `*`, as `1/2 * A[i,j]` is."""
    if not isinstance(node, syntax.Infix):
        return isinstance(node, syntax.TensorRead) or _is_constant(node)
    operands = [node.first, *(link.operand for link in node.links)]
    others = [k for k, link in enumerate(node.links) if link.operator != "multiply"]
    split = others[-1] + 2 if others else 0
    return all(map(_is_constant, operands[:split])) and all(map(_is_product, operands[split:]))
