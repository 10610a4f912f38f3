"""Values filed by MQTT topic or filter, found in time that does not grow with their number."""

from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

V = TypeVar("V")


class TopicTree(Generic[V]):
    """A branch for each level. Topics that start with `$` get no special treatment."""

    __slots__ = ("_branches", "_values")

    def __init__(self) -> None:
        self._branches: dict[str, TopicTree[V]] = {}
        self._values: set[V] = set()

    def __bool__(self) -> bool:
        return bool(self._values or self._branches)

    def add(self, name: str, value: V) -> None:
        node = self
        for level in name.split("/"):
            node = node._branches.setdefault(level, TopicTree())
        node._values.add(value)

    def discard(self, name: str, value: V) -> None:
        levels, path = name.split("/"), [self]
        for level in levels:
            if level not in path[-1]._branches:
                return
            path.append(path[-1]._branches[level])
        path[-1]._values.discard(value)
        while levels and not path.pop():
            del path[-1]._branches[levels.pop()]

    def matching(self, topic: str) -> set[V]:
        """In a tree of filters, the values of those that match `topic`."""
        found: set[V] = set()
        nodes = [self]
        for level in topic.split("/"):
            above, nodes = nodes, []
            for node in above:
                branches = node._branches
                if level in branches:
                    nodes.append(branches[level])
                if "+" in branches:
                    nodes.append(branches["+"])
                if "#" in branches:
                    found |= branches["#"]._values
        for node in nodes:
            found |= node._values
            if "#" in node._branches:  # "a/#" matches "a" too
                found |= node._branches["#"]._values
        return found

    def matched_by(self, pattern: str) -> Iterator[V]:
        """In a tree of topics, the values of those that the filter `pattern` matches."""
        nodes: Sequence[TopicTree[V]] = [self]
        for level in pattern.split("/"):
            if level == "#":
                while nodes:
                    yield from (value for node in nodes for value in node._values)
                    nodes = [branch for node in nodes for branch in node._branches.values()]
            elif level == "+":
                nodes = [branch for node in nodes for branch in node._branches.values()]
            else:
                nodes = [node._branches[level] for node in nodes if level in node._branches]
        yield from (value for node in nodes for value in node._values)
