"""Layouts that also know how many rows it takes to fill the gaps at the edges.

Programs unpack a layout, so it can take no further field. The count is part of its type, where a pytree keeps it too.
"""

from functools import cache
from typing import Any, ClassVar


class _Edged(tuple):
    __slots__ = ()
    plain: ClassVar[Any]
    edges: ClassVar[int]

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and self.edges == edges_of(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((*self, self.edges))

    def __reduce__(self) -> tuple:
        return with_edges, (self.plain(*self), self.edges)


@cache
def _edged(plain: type, edges: int) -> type:
    return type(plain.__name__, (_Edged, plain), {"__slots__": (), "plain": plain, "edges": edges})


def with_edges(layout: Any, edges: int) -> Any:
    """The layout of series whose gaps at the edges, with any run-in before them, add this many empty rows."""
    plain = layout.plain if isinstance(layout, _Edged) else type(layout)
    return (_edged(plain, edges) if edges else plain)(*layout)


def edges_of(layout: Any) -> int:
    return layout.edges if isinstance(layout, _Edged) else 0
