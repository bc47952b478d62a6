"""The passes that turn the graph into a program: what to compute, where, how wide, and in which memory."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from .node import Node, Region

# LLVM takes seconds over a few hundred scatters in a row. Outside loops a copy from scratch costs nothing.
_MOST_SCATTERS = 16
REGIONS = ("repeat", "while", "when")
Block = Region | None
"""The body of a region, or None for the outermost level."""


@dataclasses.dataclass(eq=False)
class Storage:
    """The memory of one or more arrays in turn. It is scratch, unless it is an argument, a table or a result."""

    like: Node
    varies: bool
    result: int | None = None

    @property
    def is_given(self) -> bool:
        return self.like.op in ("input", "table") and self.result is None


@dataclasses.dataclass
class Schedule:
    """The passes fill it in turn.

    Attributes:
        nodes: All that the results need, each after its arguments.
        kept: The positions of each region's values that are needed.
        blocks: The nodes of each block, in the order of execution.
        varying: The nodes that differ between lanes. The others are computed once for all.
        storage: Where each array lies.
    """

    results: Sequence[Node]
    batched: Sequence[bool]
    nodes: list[Node] = dataclasses.field(default_factory=list)
    kept: dict[Region, list[int]] = dataclasses.field(default_factory=dict)
    blocks: dict[Block, list[Node]] = dataclasses.field(default_factory=dict)
    varying: set[Node] = dataclasses.field(default_factory=set)
    storage: dict[Node, Storage] = dataclasses.field(default_factory=dict)

    def arguments(self, node: Node) -> Sequence[Node]:
        """Without the first values of a loop that nothing needs."""
        return [node.args[i] for i in self.kept[node.detail]] if node.op in ("repeat", "while") else node.args

    def ends(self, block: Block) -> Sequence[Node]:
        """The values that a block must leave behind."""
        return self.results if block is None else [block.after[i] for i in self.kept[block]]


def prune(schedule: Schedule) -> None:
    """Keep what the results depend on. A loop's value is needed if it is read afterwards, or by one that is."""
    needed: set[Node] = set()
    owners: dict[Region, Node] = {}
    kept: dict[Region, set[int]] = defaultdict(set)
    pending = list(schedule.results)

    def keep(region: Region, i: int) -> None:
        if i not in kept[region]:
            kept[region].add(i)
            pending.append(region.after[i])
            pending.extend([region.before[i], owners[region].args[i]] if region.bit else [])

    while pending:
        if (node := pending.pop()) in needed:
            continue
        needed.add(node)
        if node.op == "result":
            (owner,) = node.args
            owners[owner.detail] = owner
            needed.add(owner)
            pending.extend(owner.args if owner.op == "when" else [])
            for i in (0, node.detail) if owner.op == "while" else (node.detail,):
                keep(owner.detail, i)
        elif node.op == "carried":
            keep(*node.detail)
        else:
            pending.extend(node.args)
    schedule.nodes = sorted(needed, key=lambda node: node.order)
    schedule.kept = {region: sorted(positions) for region, positions in kept.items()}


def place(schedule: Schedule) -> None:
    """Put each node as deep among the branches as its readers allow, but outside loops that do not change it.

    This is Click's method, from "Global code motion / global value numbering".
    """
    paths: dict[Block, tuple[Region, ...]] = {None: ()}
    wanted: dict[Node, tuple[Region, ...]] = dict.fromkeys(schedule.results, ())
    blocks: dict[Block, list[Node]] = {None: [], **{region: [] for region in schedule.kept}}

    def want(node: Node, path: tuple[Region, ...]) -> None:
        other = wanted.setdefault(node, path)
        if other is not path:
            wanted[node] = tuple(a for a, b in zip(path, other) if a is b)

    for node in reversed(schedule.nodes):
        if node.op in ("constant", "carried", "counter"):
            continue
        path = wanted[node]
        if node.op == "result":  # It appears where its region does.
            want(node.args[0], path)
            continue
        for depth in reversed(range(len(path))):
            if path[depth].bit & node.loops:
                break
            if path[depth].bit:
                path = path[:depth]
        block = path[-1] if path else None
        blocks[block].append(node)
        for arg in schedule.arguments(node):
            want(arg, paths[block])
        if node.op in REGIONS:
            paths[node.detail] = (*path, node.detail)
            for value in schedule.ends(node.detail):
                want(value, paths[node.detail])

    results = defaultdict(list)
    for node in schedule.nodes:
        if node.op == "result":
            results[node.args[0]].append(node)
    for block, nodes in blocks.items():
        schedule.blocks[block] = [each for node in reversed(nodes) for each in (node, *results.get(node, ()))]


def shorten_lives(schedule: Schedule) -> None:
    """Compute each number just before its first reader, so that fewer wait in registers.

    JAX's order finishes one array before it starts the next, and so keeps whole arrays waiting.
    """
    for block, nodes in schedule.blocks.items():
        schedule.blocks[block] = list(_on_demand(schedule, nodes, set(schedule.ends(block))))


def _on_demand(schedule: Schedule, nodes: list[Node], ends: set[Node]) -> Iterator[Node]:
    waiting: dict[Node, None] = {}
    loads = defaultdict(list)

    def finish(roots: Iterable[Node]) -> Iterator[Node]:
        stack = list(roots)[::-1]
        while stack:
            if needed := [arg for arg in schedule.arguments(stack[-1]) if arg in waiting]:
                stack.append(min(needed, key=lambda arg: arg.order))
            elif (node := stack.pop()) in waiting:
                del waiting[node]
                yield node

    def values_stored(store: Node | None) -> Iterator[Node]:
        while store is not None:
            yield store.args[2]
            store = next_store.get(store)

    next_store = {node.args[0]: node for node in nodes if node.op == "store"}
    for node in nodes:
        waiting[node] = None
        if node.op == "load":
            loads[node.args[0]].append(node)
        elif node.op == "store":
            # Reading the old array first lets the store work in place. What is read goes into the new values.
            readers = loads.pop(node.args[0], [])
            yield from finish([*(values_stored(node) if readers else ()), *readers, node])
        elif node.op in REGIONS:  # Its body may read any of them.
            yield from finish(waiting)
        elif node in ends or node.op == "result":  # It may copy an array that is soon overwritten.
            yield from finish([node])
    yield from finish(waiting)


def _flows(schedule: Schedule) -> Iterator[tuple[Node, Node]]:
    """Each pair in which the first node's value goes into the second's."""
    for node in schedule.nodes:
        if node.op == "result":
            region = node.args[0].detail
            yield (region.before if region.bit else region.after)[node.detail], node
        elif node.op in ("repeat", "while"):
            for i in schedule.kept[node.detail]:
                yield node.args[i], node.detail.before[i]
                yield node.detail.after[i], node.detail.before[i]
        elif node.op != "when":
            yield from ((arg, node) for arg in node.args)


def find_varying(schedule: Schedule) -> None:
    """Follow the batched arguments through the graph. Arrays that may share memory vary alike."""
    affected = defaultdict(list)
    for source, target in _flows(schedule):
        affected[source].append(target)
        if source.size is not None and target.size is not None and source.op not in ("input", "table"):
            affected[target].append(source)
    pending = [node for node in schedule.nodes if node.op == "input" and schedule.batched[node.detail]]
    while pending:
        if (node := pending.pop()) not in schedule.varying:
            schedule.varying.add(node)
            pending.extend(affected[node])


def _last_readers(schedule: Schedule, block: Block, last: dict[Block, dict[Node, Node | None]]) -> None:
    """For each block, the node that reads an array last, or None if no node of it may overwrite the array."""
    readers = last[block] = {}
    for node in schedule.blocks[block]:
        arrays = [arg for arg in schedule.arguments(node) if arg.size is not None]
        readers |= {array: node if arrays.count(array) == 1 else None for array in arrays}
        if node.op in REGIONS:
            _last_readers(schedule, node.detail, last)
            readers |= dict.fromkeys(last[node.detail])
    readers |= dict.fromkeys(value for value in schedule.ends(block) if value.size is not None)


def assign_storage(schedule: Schedule) -> None:
    """Let a store or a loop work in place on an array of its own block that nothing reads later."""
    storage, last = schedule.storage, {}
    _last_readers(schedule, None, last)
    fresh = lambda node: Storage(node, node in schedule.varying)

    def assign(block: Block) -> None:
        own = {*schedule.blocks[block], *(block.before if block else ())}

        def inherit(array: Node, heir: Node, reader: Node) -> None:
            is_free = array in own and last[block][array] is reader and not storage[array].is_given
            storage[heir] = storage[array] if is_free else fresh(heir)

        for node in schedule.blocks[block]:
            if node.op in REGIONS:
                for i in schedule.kept[node.detail] if node.detail.bit else ():
                    if node.args[i].size is not None:
                        inherit(node.args[i], node.detail.before[i], node)
                assign(node.detail)
            elif node.op == "store":
                inherit(node.args[0], node, node)
            elif node.op == "result" and node.size is not None:
                region = node.args[0].detail
                source = (region.before if region.bit else region.after)[node.detail]
                # A branch cannot hand over an array that others still read.
                is_alone = region.bit or (
                    source in schedule.blocks[region] and region.after.count(source) == 1
                )
                storage[node] = storage[source] if is_alone else fresh(node)
            elif node.size is not None:
                storage[node] = fresh(node)

    assign(None)


def write_results_directly(schedule: Schedule) -> None:
    """A result needs no scratch copy, unless it is read again: its lanes lie far apart, which is slow to read."""
    is_batch = any(schedule.batched)
    read = {schedule.storage[node.args[0]] for node in schedule.nodes if node.op == "load"}
    stores = Counter(schedule.storage[node] for node in schedule.blocks[None] if node.op == "store")
    for position, array in enumerate(schedule.results):
        storage = schedule.storage[array]
        if is_batch and stores[storage] > _MOST_SCATTERS:
            continue
        fits = storage.varies and storage not in read if is_batch else True
        if fits and storage.result is None and not storage.is_given:
            storage.result = position


def verify(schedule: Schedule) -> None:
    """Every value is computed before it is read, in the reader's block or one around it."""

    def check(block: Block, available: set[Node]) -> None:
        def require(values: Sequence[Node], reader: str) -> None:
            for value in values:
                assert value.is_constant or value in available, f"{reader} reads {value.op} before it exists"

        for node in schedule.blocks[block]:
            require(schedule.arguments(node), node.op)
            if node.op in REGIONS:
                check(node.detail, {*available, *node.detail.before, node.detail.counter})
            available.add(node)
        require(schedule.ends(block), "the end of a block")

    check(None, set())


PASSES = prune, place, shorten_lives, find_varying, assign_storage, write_results_directly


def make_schedule(results: Sequence[Node], batched: Sequence[bool]) -> Schedule:
    schedule = Schedule(results, batched)
    for run_pass in PASSES:
        run_pass(schedule)
    return schedule
