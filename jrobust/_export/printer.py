"""Prints a jaxpr as the body of a C function, which returns 0, or 1 if its `while` loops make too many passes."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._lanes.interpreter import read_program
from .._lanes.node import Node, Region
from .._lanes.schedule import REGIONS, Block, Schedule, Storage, make_schedule
from .._model.arguments import float_type
from .expressions import Expression, Expressions, c_type, literal
from .precision import narrow_to_float
from .work import Work, work_of

_INDENT = "    "
# A value with one reader is written out where it is read, unless it is longer than this.
_LONGEST_INLINED = 48


class Variable(NamedTuple):
    """Where an argument or a result lies: a flat array, or a plain number."""

    name: str
    is_array: bool = True

    def at(self, index: str) -> str:
        return f"{self.name}[{index}]" if self.is_array else self.name


class Function(NamedTuple):
    body: str
    work: Work


class SourceFile:
    """The functions of one file, which share their tables and helpers. `most_passes` names a macro."""

    def __init__(self, most_passes: str) -> None:
        self.most_passes = most_passes
        self.expressions = Expressions()
        self._tables: dict[tuple[bytes, np.dtype], str] = {}

    def function(self, jaxpr: Any, arguments: Sequence[Variable], results: Sequence[Variable]) -> Function:
        """No result may overlap an argument.

        Raises:
            Unsuitable: If the program has an operation with no translation.
        """
        graph = read_program(jaxpr, single_lane=True, is_portable=True)
        schedule = make_schedule(graph, [False] * len(arguments))
        if float_type() == np.float32:
            narrow_to_float(schedule)
        return Function(_Printer(self, schedule, arguments, results).body(), work_of(schedule))

    def table(self, numbers: np.ndarray) -> Variable:
        key = numbers.tobytes(), numbers.dtype
        return Variable(self._tables.setdefault(key, f"table{len(self._tables)}"))

    def definitions(self) -> Iterator[str]:
        """All that must precede the functions."""
        for (content, dtype), name in self._tables.items():
            numbers = np.frombuffer(content, dtype)
            yield f"static const {c_type(dtype)} {name}[{len(numbers)}] = {{\n{wrapped_list(numbers)}\n}};"
        yield from self.expressions.helpers.values()


def wrapped_list(numbers: np.ndarray) -> str:
    text = ", ".join(literal(number, numbers.dtype).text for number in numbers.flat)
    return textwrap.fill(text, 110, initial_indent=_INDENT, subsequent_indent=_INDENT, break_on_hyphens=False)


class _Printer:
    def __init__(
        self, file: SourceFile, schedule: Schedule, arguments: Sequence[Variable], results: Sequence[Variable]
    ) -> None:
        self.file, self.schedule = file, schedule
        self.arguments, self.results = arguments, results
        self._numbers = itertools.count()
        self._values: dict[Node, Expression] = {}
        self._ends: dict[tuple[Region, int], Expression] = {}
        self._lines: list[str] = []
        self._path: tuple[Block, ...] = ()
        # A scratch array is declared in the innermost block around all its uses, so that others can share its stack.
        self._scratch: dict[Storage, Variable] = {}
        self._scopes: dict[Storage, tuple[Block, ...]] = {}
        self._free_lines: dict[Block, int] = {}
        self._readers = Counter(arg for node in schedule.nodes for arg in schedule.arguments(node))
        self._readers.update(end for block in schedule.blocks for end in 2 * list(schedule.ends(block)))

    def body(self) -> str:
        schedule = self.schedule
        self._open(None)
        if any(node.op == "while" for node in schedule.nodes):
            self._put("long passes = 0;")
        self._block(None)
        for position, array in enumerate(schedule.results):
            if schedule.storage[array].result != position:
                self._copy(array, Storage(array, False, position))
        self._put("return 0;")
        for storage, scope in self._scopes.items():
            array = f"{c_type(storage.like.dtype)} {self._scratch[storage].name}[{storage.like.size}]"
            self._lines[self._free_lines[scope[-1]]] += f"{_INDENT * len(scope)}{array} = {{0}};\n"
        return "".join(self._lines).rstrip()

    def _put(self, line: str) -> None:
        self._lines.append(f"{_INDENT * len(self._path)}{line}\n")

    def _open(self, block: Block) -> None:
        self._path = (*self._path, block)
        self._free_lines[block] = len(self._lines)
        self._lines.append("")

    def _close(self) -> None:
        self._path = self._path[:-1]
        self._put("}")

    def _declare(self, dtype: np.dtype, value: Expression, qualifier: str = "const ") -> Expression:
        name = f"v{next(self._numbers)}"
        self._put(f"{qualifier}{c_type(dtype)} {name} = {value.text};")
        return Expression(name)

    def _value(self, node: Node) -> Expression:
        return literal(node.detail, node.dtype) if node.is_constant else self._values[node]

    def _array(self, storage: Storage) -> Variable:
        like = storage.like
        if storage.result is not None:
            return self.results[storage.result]
        if storage.is_given:
            return self.arguments[like.detail] if like.op == "input" else self.file.table(like.detail)
        scope = self._scopes.get(storage, self._path)
        self._scopes[storage] = tuple(a for a, b in zip(scope, self._path) if a is b)
        return self._scratch.setdefault(storage, Variable(f"array{len(self._scratch)}"))

    def _entry(self, array: Node, index: Node) -> str:
        return self._array(self.schedule.storage[array]).at(self._value(index).text)

    def _copy(self, array: Node, target: Storage) -> None:
        if array.op != "empty":
            self._move(self.schedule.storage[array], target)

    def _move(self, source: Storage, target: Storage) -> None:
        size = source.like.size
        if source is not target and size:
            loop, index = (f"for (int i = 0; i < {size}; ++i) ", "i") if size > 1 else ("", "0")
            self._put(f"{loop}{self._array(target).at(index)} = {self._array(source).at(index)};")

    def _block(self, block: Block) -> None:
        storage, nodes = self.schedule.storage, self.schedule.blocks[block]
        read_here = {arg for node in nodes for arg in self.schedule.arguments(node)}
        for node in nodes:
            if node.op in REGIONS:
                (self._when if node.op == "when" else self._loop)(node)
            elif node.op == "store":
                array, index, value = node.args
                self._copy(array, storage[node])
                self._put(f"{self._entry(node, index)} = {self._value(value).text};")
            elif node.size is not None:
                if node.op == "result" and node.args[0].op == "when":
                    self._copy(node.args[0].detail.after[node.detail], storage[node])
            elif node.op == "load":
                entry = Expression(self._entry(*node.args))
                is_fixed = node.args[0].op == "input" and node.args[1].is_constant
                self._values[node] = entry if is_fixed else self._declare(node.dtype, entry)
            elif node.op == "result":
                self._values[node] = self._ends[node.args[0].detail, node.detail]
            else:
                value = self.file.expressions.operation(node, list(map(self._value, node.args)))
                # An integer needs a variable, which gives it its type after C's promotions.
                is_inlined = node.dtype.kind in "fb" and self._readers[node] == 1 and node in read_here
                is_inlined = is_inlined and len(value.text) <= _LONGEST_INLINED
                self._values[node] = value if is_inlined else self._declare(node.dtype, value)

    def _when(self, node: Node) -> None:
        region = node.detail
        numbers = [i for i in self.schedule.kept[region] if region.after[i].size is None]
        for i in numbers:
            self._ends[region, i] = self._declare(region.after[i].dtype, Expression("0"), "")
        self._put(f"if ({self._value(node.args[0]).text}) {{")
        self._open(region)
        self._block(region)
        for i in numbers:
            self._put(f"{self._ends[region, i].text} = {self._value(region.after[i]).text};")
        self._close()

    def _loop(self, node: Node) -> None:
        region, storage = node.detail, self.schedule.storage
        numbers = [i for i in self.schedule.kept[region] if region.before[i].size is None]
        arrays = [i for i in self.schedule.kept[region] if region.before[i].size]
        for i in arrays:
            self._array(storage[region.before[i]])  # It must outlive a pass, even if it starts empty.
            self._copy(node.args[i], storage[region.before[i]])
        for i in numbers:
            variable = self._declare(node.args[i].dtype, self._value(node.args[i]), "")
            self._values[region.before[i]] = self._ends[region, i] = variable
        if region.counter is None:
            self._put(f"while ({self._value(region.before[0]).text}) {{")
            self._open(region)
            self._put(f"if (passes++ >= {self.file.most_passes}) return 1;")
        else:
            count = f"i{next(self._numbers)}"
            self._values[region.counter] = Expression(count)
            self._put(f"for (int {count} = 0; {count} < {region.length}; ++{count}) {{")
            self._open(region)
        self._block(region)
        self._carry_arrays([(storage[region.after[i]], storage[region.before[i]]) for i in arrays])
        self._carry_numbers([(region.after[i], region.before[i]) for i in numbers])
        self._close()

    def _carry_arrays(self, moves: Sequence[tuple[Storage, Storage]]) -> None:
        """One that is about to be overwritten is set aside first."""
        targets = {target for source, target in moves if source is not target}
        aside = {source: Storage(target.like, False) for source, target in moves if source in targets}
        for source, copy in aside.items():
            self._move(source, copy)
        for source, target in moves:
            self._move(aside.get(source, source), target)

    def _carry_numbers(self, moves: Sequence[tuple[Node, Node]]) -> None:
        moves = [(after, before) for after, before in moves if after is not before]
        targets = {before for _, before in moves}
        values = [
            self._declare(a.dtype, self._value(a)) if a in targets else self._value(a) for a, _ in moves
        ]
        for value, (_, before) in zip(values, moves):
            self._put(f"{self._value(before).text} = {value.text};")
