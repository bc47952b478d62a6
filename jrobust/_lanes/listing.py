"""A scheduled graph as text, for people."""

from collections.abc import Iterator

from .node import Node
from .schedule import REGIONS, Block, Schedule


def listing(schedule: Schedule) -> str:
    """Values that differ between lanes are named `v`, and those that do not `u`."""
    numbers: dict[Node, int] = {}

    def name(node: Node) -> str:
        if node.is_constant:
            return str(node.detail)
        return f"{'v' if node in schedule.varying else 'u'}{numbers.setdefault(node, len(numbers))}"

    def lines(block: Block, indent: str) -> Iterator[str]:
        for node in schedule.blocks[block]:
            arguments = list(map(name, schedule.arguments(node)))
            if node.op in REGIONS:
                region, count = node.detail, []
                if region.bit:
                    arguments = [
                        f"{name(region.before[i])} = {a}" for i, a in zip(schedule.kept[region], arguments)
                    ]
                if region.counter is not None:
                    count = [f"{name(region.counter)} < {region.length}"]
                yield f"{indent}{name(node)} = {node.op} {', '.join([*count, *arguments])}:"
                yield from lines(region, indent + "    ")
                continue
            if node.op == "result":
                arguments.append(str(schedule.kept[node.args[0].detail].index(node.detail)))
            detail = [str(node.detail)] if node.op in ("input", "library") else []
            kind = f"{node.dtype}{'' if node.size is None else [node.size]}"
            yield f"{indent}{name(node)}: {kind} = {node.op} {', '.join([*detail, *arguments])}".rstrip()
        yield f"{indent}{'return' if block is None else 'yield'} {', '.join(map(name, schedule.ends(block)))}"

    return "\n".join(lines(None, ""))
