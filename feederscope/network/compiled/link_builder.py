"""Collects the links of all elements, and orders them.

Elements that are wired alike are written together, as a batch. So each field of a `Span` or a
`Link` is an array over the batch, or one value for all of it.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feederscope.errors import InputError
from feederscope.network.compiled.conductors import Conductors
from feederscope.network.compiled.links import ALWAYS_CLOSED, RISING, Blocks, Links, Role, Scaling
from feederscope.network.model.nodes import Nodes
from feederscope.numerics.arrays import Bools, Complexes, Ints
from feederscope.numerics.sparse import Sparse, from_entries

NO_END = -1
"""The end of a span that goes straight to ground."""

STIFF_PU = 1e5
"""Above this admittance, rounding in `Y u` would show in a current's error bar."""

_MIN_IMPEDANCE_PU = 1e-10
"""Decides how current divides between ideal links in parallel."""


class Span(NamedTuple):
    head: Ints
    tail: Ints | int
    """Both are indices of `Nodes.ends`."""
    gain: NDArray[Any]
    """Link voltage per unit, for one volt from head to tail."""
    tap_changer: Ints | int = -1
    """Its ratio divides the gain."""


class Link(NamedTuple):
    spans: Sequence[Span]
    contacts: tuple[Ints | int, Ints | int] = (ALWAYS_CLOSED, ALWAYS_CLOSED)
    """Both must be closed. For charging: the contact at its own end, and the one at the far end."""


class LinkBuilder:
    """Collects blocks, then puts them in the order of their elements, with the stiff ones first."""

    def __init__(self, names: Sequence[str]) -> None:
        """`names` are those of the elements."""
        self._names = names
        self._blocks: dict[int, list[Blocks]] = defaultdict(list)
        self._links: list[Ints] = []
        self._spans: list[Ints] = []
        self._gains: list[NDArray[Any]] = []
        self._count = 0
        self._elements: Ints = np.zeros(0, np.int64)

    def begin(self, elements: Ints) -> None:
        """Give the batch of elements that own the blocks that follow."""
        self._elements = elements

    def impedance(
        self,
        role: Role,
        links: Sequence[Link],
        z_pu: Complexes,
        stiff: Bools | bool,
        scaling: Scaling | list[Scaling] = RISING,
    ) -> None:
        """A block for each element. `z_pu` is a stack of their matrices."""
        kept = np.ones(len(z_pu), bool)
        scalings = scaling if isinstance(scaling, list) else [scaling] * len(z_pu)
        members = self._add(role, links, z_pu, kept)
        self._blocks[len(links)].append(Blocks(members, z_pu, kept, kept & stiff, scalings))

    def admittance(
        self, role: Role, links: Sequence[Link], y_pu: Complexes, scaling: Scaling = RISING
    ) -> None:
        """A block for each element whose matrix is not zero."""
        kept = np.count_nonzero(y_pu, axis=(1, 2)) > 0
        if count := int(kept.sum()):
            members, never = self._add(role, links, y_pu, kept), np.zeros(count, bool)
            blocks = Blocks(members, y_pu[kept], never, never, [scaling] * count)
            self._blocks[len(links)].append(blocks)

    def _add(self, role: Role, links: Sequence[Link], matrices: Complexes, kept: Bools) -> Ints:
        """The links' numbers for now, with a row for each element that is kept."""
        if matrices.shape[1:] != (len(links), len(links)):
            name = self._names[self._elements[kept][0]]
            raise InputError(f"{name}: its matrix does not fit its {len(links)} conductors")

        def table(*columns: Ints | int) -> Ints:
            rows = np.empty((len(columns), len(kept)), np.int64)
            for k, column in enumerate(columns):
                rows[k] = column
            return rows[:, kept]

        place, count = kept.cumsum() - 1, int(kept.sum())
        numbers = self._count + place[:, None] + count * np.arange(len(links))
        for link, number in zip(links, numbers.T, strict=True):
            self._links.append(table(self._elements, role, numbers[:, 0], *link.contacts))
            for span in link.spans:
                self._spans.append(table(number, span.head, span.tail, span.tap_changer))
                self._gains.append(span.gain[kept])
        self._count += count * len(links)
        members: Ints = numbers[kept]
        return members

    def build(self, nodes: Nodes, conductors: Conductors) -> Links:
        count, links = self._count, np.concatenate(self._links, axis=1)
        by_element = np.argsort(links[0], kind="stable")
        turn = np.argsort(by_element)
        groups = [_joined(blocks, turn) for blocks in self._blocks.values()]
        groups.sort(key=lambda group: turn[group.links[0, 0]])
        is_stiff = np.zeros(count, bool)
        for group in groups:
            is_finite = np.isfinite(group.matrices).all(axis=(1, 2))
            self._refuse(links[0, group.links[~is_finite, 0]], "its impedance is not finite")
            _choose_stiff(group)
            is_stiff[group.links[group.is_stiff]] = True
        order = by_element[np.argsort(~is_stiff[by_element], kind="stable")]
        place, stiff = np.argsort(order), int(is_stiff.sum())
        groups = [group._replace(links=place[group.links]) for group in groups]
        matrix = _block_diagonal(groups, count)

        spans, gain = np.concatenate(self._spans, axis=1), np.concatenate(self._gains)
        self._refuse(links[0, spans[0, ~np.isfinite(gain)]], "it needs a rated voltage")
        in_turn = np.argsort(turn[spans[0]], kind="stable")
        span_link, head, tail, tap_changer = spans.take(in_turn, axis=1)
        links = links.take(order, axis=1)
        return Links(
            count=count,
            stiff=stiff,
            element=links[0],
            role=links[1],
            block=place[links[2]],
            contacts=links[3:].T,
            impedance=matrix[:stiff, :stiff],
            admittance=matrix[stiff:, stiff:],
            span_link=place[span_link],
            head=nodes.of_end[head],
            tail=nodes.of_end[tail],
            gain=gain[in_turn].astype(complex),
            head_conductor=conductors.of_end[head],
            tail_conductor=conductors.of_end[tail],
            tap_changer=tap_changer,
            blocks=groups,
        )

    def _refuse(self, elements: Ints, cause: str) -> None:
        if elements.size:
            raise InputError(*(f"{self._names[k]}: {cause}" for k in np.unique(elements)))


def _joined(parts: list[Blocks], turn: Ints) -> Blocks:
    """Blocks of one size, in the order that `turn` gives to their links."""
    links, matrices, is_impedance, is_stiff = (
        np.concatenate(field) for field in zip(*(part[:4] for part in parts), strict=True)
    )
    order = np.argsort(turn[links[:, 0]])
    scalings = [scaling for part in parts for scaling in part.scalings]
    return Blocks(
        links[order],
        matrices[order].astype(complex),
        is_impedance[order],
        is_stiff[order],
        [scalings[k] for k in order.tolist()],
    )


def _choose_stiff(blocks: Blocks) -> None:
    """Mark as stiff the impedances that are nearly singular, and keep them from being wholly so."""
    at = np.flatnonzero(blocks.is_impedance)
    least = np.linalg.svd(blocks.matrices[at], compute_uv=False)[:, -1]
    is_bank = np.array([bool(blocks.scalings[k].capacitive_pu) for k in at.tolist()], bool)
    blocks.is_stiff[at] |= (least < 1 / STIFF_PU) & ~is_bank  # banks switch as admittances
    identity = np.eye(blocks.links.shape[1])
    blocks.matrices[at[least < _MIN_IMPEDANCE_PU]] += _MIN_IMPEDANCE_PU * identity


def _block_diagonal(groups: list[Blocks], count: int) -> Sparse:
    """The impedances of the stiff blocks, and the admittances of the soft ones."""
    matrix = from_entries([], [], np.zeros(0, complex), (count, count))
    for group in groups:
        at, values = group.links, group.matrices.copy()
        inverted = group.is_impedance & ~group.is_stiff
        values[inverted] = np.linalg.inv(values[inverted])
        matrix += from_entries(at[:, :, None], at[:, None, :], values, (count, count))
    return matrix
