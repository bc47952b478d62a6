"""Prints a schedule as one LLVM function, `i32 run(ptr buffers, i64 lanes, ptr shared)`.

It works through the lanes, a vector at a time. It returns 0, or 1 if `signals.poll` told it to stop.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .ffi import Shared
from .instructions import Instructions, constant, element, vector
from .memory import Memory
from .node import Node, Region
from .schedule import REGIONS, Block, Schedule, Storage

# Shorter loops do not look for an interrupt.
_LONG_LOOP = 256
_WORK_BETWEEN_POLLS = 2**28


class Module(NamedTuple):
    text: str
    tables: list[np.ndarray]
    scratch_bytes: int


def emit(schedule: Schedule, width: int) -> Module:
    emitter = _Emitter(schedule, width)
    return Module(emitter.function(), emitter.memory.tables, emitter.memory.scratch_bytes)


def _polls(node: Node) -> bool:
    return node.op == "while" or node.detail.length >= _LONG_LOOP


class _Emitter:
    def __init__(self, schedule: Schedule, width: int) -> None:
        self.schedule, self.width, self.code = schedule, width, Instructions()
        self.memory = Memory(self.code, schedule, width)
        self._values: dict[Node, str] = {}
        self._splats: dict[Node, str] = {}
        self._ends: dict[tuple[Region, int], str] = {}
        # A uniform value is spread over the lanes once, on a line that is kept free behind its definition.
        self._free_lines: dict[Node, int] = {}

    def function(self) -> str:
        code, schedule, width = self.code, self.schedule, self.width
        code.lines += [
            "%until_poll = alloca i64",
            f"store i64 {_WORK_BETWEEN_POLLS}, ptr %until_poll",
            "%seen = load atomic i64, ptr %shared monotonic, align 8",
            "br label %group",
        ]
        code.begin("group")
        code.lines.append("%first = phi i64 [0, %entry], [%next, %end]")
        if width > 1:
            self._number_the_lanes()
        self._block(None)
        for position, array in enumerate(schedule.results):
            if schedule.storage[array].result != position:
                self.memory.copy(schedule.storage[array], Storage(array, width > 1, position))
        self._poll_now_and_then(None)
        code.lines += [
            "br label %end",
            f"end:\n%next = add i64 %first, {width}",
            "%more = icmp slt i64 %next, %count\nbr i1 %more, label %group, label %done",
            "done:\nret i32 0",
            "interrupted:\nret i32 1",
        ]
        head = "define i32 @run(ptr noalias %buffers, i64 %count, ptr %shared) nounwind #0 {\nentry:"
        attributes = 'attributes #0 = { "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
        rare = '!0 = !{!"branch_weights", i32 1, i32 2000}'
        return "\n".join(
            [head, *filter(None, code.lines), "}", *code.declarations.values(), attributes, rare]
        )

    def _number_the_lanes(self) -> None:
        """Spare lanes of the last vector repeat the last member, so that they read and write what exists."""
        code, kind = self.code, vector("i64", self.width)
        offsets = ", ".join(f"i64 {lane}" for lane in range(self.width))
        code.lines.append(f"%offsets = bitcast {kind} <{offsets}> to {kind}")
        first, last = (code.splat(a, "i64", self.width) for a in ("%first", code.put("sub i64 %count, 1")))
        lanes = code.put(f"add {kind} {first}, %offsets")
        exists = code.put(f"icmp slt {kind} {lanes}, {last}")
        code.lines.append(
            f"%lanes = select {vector('i1', self.width)} {exists}, {kind} {lanes}, {kind} {last}"
        )

    def _width_of(self, node: Node) -> int:
        return self.width if node in self.schedule.varying else 1

    def _type_of(self, node: Node) -> str:
        return vector(element(node.dtype), self._width_of(node))

    def _define(self, node: Node, value: str) -> None:
        self._values[node] = value
        if self._width_of(node) < self.width:
            self._free_lines[node] = len(self.code.lines)
            self.code.lines.append("")

    def _value(self, node: Node, width: int) -> str:
        if node.is_constant:
            return constant(node.detail, node.dtype, width)
        if self._width_of(node) == width:
            return self._values[node]
        if node not in self._splats:
            lines = self.code.lines
            self._splats[node] = self.code.splat(self._values[node], element(node.dtype), width)
            lines[self._free_lines[node]] = "\n".join(lines[-2:])
            del lines[-2:]
        return self._splats[node]

    def _block(self, block: Block) -> None:
        storage = self.schedule.storage
        for node in self.schedule.blocks[block]:
            if node.op in REGIONS:
                (self._when if node.op == "when" else self._loop)(node)
            elif node.op == "store":
                array, index, value = node.args
                self._copy(array, storage[node])
                position = self._value(index, self._width_of(index))
                written = self._value(value, self._width_of(node))
                self.memory.store(storage[node], position, written, self._width_of(index) > 1)
            elif node.size is not None:
                if node.op == "result" and node.args[0].op == "when":
                    self._copy(node.args[0].detail.after[node.detail], storage[node])
            elif node.op == "load":
                array, index = node.args
                position = self._value(index, self._width_of(index))
                self._define(node, self.memory.load(storage[array], position, self._width_of(index) > 1))
            elif node.op == "result":
                self._define(node, self._ends[node.args[0].detail, node.detail])
            else:
                width = self._width_of(node)
                self._define(
                    node, self.code.operation(node, [self._value(a, width) for a in node.args], width)
                )

    def _copy(self, array: Node, target: Storage) -> None:
        if array.op != "empty":
            self.memory.copy(self.schedule.storage[array], target)

    def _in_any_lane(self, condition: Node) -> str:
        width = self._width_of(condition)
        value = self._value(condition, width)
        if width == 1:
            return value
        return self.code.call(f"llvm.vector.reduce.or.v{width}i1", "i1", [(vector("i1", width), value)])

    def _work_in(self, block: Block) -> int:
        """About how many operations one pass through a block takes, apart from loops that poll for themselves."""
        regions = (node for node in self.schedule.blocks[block] if node.op in REGIONS and not _polls(node))
        return len(self.schedule.blocks[block]) + sum(
            max(r.detail.length, 1) * self._work_in(r.detail) for r in regions
        )

    def _poll_now_and_then(self, block: Block) -> None:
        code, due, calm = self.code, self.code.name("poll"), self.code.name("calm")
        left = code.put(f"sub i64 {code.put('load i64, ptr %until_poll')}, {self._work_in(block) + 1}")
        code.lines.append(f"store i64 {left}, ptr %until_poll")
        code.lines.append(
            f"br i1 {code.put(f'icmp slt i64 {left}, 0')}, label %{due}, label %{calm}, !prof !0"
        )
        code.begin(due)
        code.lines.append(f"store i64 {_WORK_BETWEEN_POLLS}, ptr %until_poll")
        poll = code.put(
            f"load ptr, ptr {code.put(f'getelementptr i8, ptr %shared, i64 {Shared.poll.offset}')}"
        )
        stops = code.put(f"call i1 {poll}(ptr %shared, i64 %seen)")
        code.lines.append(f"br i1 {stops}, label %interrupted, label %{calm}, !prof !0")
        code.begin(calm)

    def _when(self, node: Node) -> None:
        code, region = self.code, node.detail
        body, done = code.name("when"), code.name("done")
        weights = ", !prof !0" * region.is_rare
        code.lines.append(f"br i1 {self._in_any_lane(node.args[0])}, label %{body}, label %{done}{weights}")
        skipped_from = code.label
        code.begin(body)
        self._block(region)
        code.lines.append(f"br label %{done}")
        came_from = code.label
        code.begin(done)
        for i in self.schedule.kept[region]:
            if (value := region.after[i]).size is None:
                taken = f"[{self._values[value]}, %{came_from}]"
                self._ends[region, i] = code.put(
                    f"phi {self._type_of(value)} {taken}, [zeroinitializer, %{skipped_from}]"
                )

    def _loop(self, node: Node) -> None:
        code, region, storage = self.code, node.detail, self.schedule.storage
        numbers = [i for i in self.schedule.kept[region] if region.before[i].size is None]
        arrays = [i for i in self.schedule.kept[region] if region.before[i].size is not None]
        head, body, done = code.name("head"), code.name("body"), code.name("done")
        for i in arrays:
            self._copy(node.args[i], storage[region.before[i]])
        code.lines.append(f"br label %{head}")
        entered_from = code.label

        code.begin(head)
        phis = len(code.lines)
        code.lines.append("")
        for i in numbers:
            self._ends[region, i] = code.name()
            self._define(region.before[i], self._ends[region, i])
        count = code.name()
        if region.counter is None:
            goes_on = self._in_any_lane(region.before[0])
        else:
            self._define(region.counter, count)
            goes_on = code.put(f"icmp slt i32 {count}, {region.length}")
        code.lines.append(f"br i1 {goes_on}, label %{body}, label %{done}")

        code.begin(body)
        if _polls(node):
            self._poll_now_and_then(region)
        self._block(region)
        self._carry_arrays([(region.after[i], region.before[i]) for i in arrays])
        choices = []
        for i in numbers:
            before, width = region.before[i], self._width_of(region.before[i])
            first, last = self._value(node.args[i], width), self._value(region.after[i], width)
            choices.append((self._values[before], self._type_of(before), first, last))
        if region.counter is not None:
            choices.append((count, "i32", "0", code.put(f"add nsw i32 {count}, 1")))
        code.lines[phis] = "\n".join(
            f"{name} = phi {kind} [{first}, %{entered_from}], [{last}, %{code.label}]"
            for name, kind, first, last in choices
        )
        code.lines.append(f"br label %{head}")
        code.begin(done)

    def _carry_arrays(self, pairs: Sequence[tuple[Node, Node]]) -> None:
        """Copy each array to where the next iteration expects it, without overwriting one that is still to move."""
        storage, moves = self.schedule.storage, []
        targets = {storage[before] for after, before in pairs if storage[after] is not storage[before]}
        for after, before in pairs:
            source = storage[after]
            if source in targets:
                source = Storage(before, source.varies)
                self.memory.copy(storage[after], source)
            moves.append((source, storage[before]))
        for source, target in moves:
            self.memory.copy(source, target)
