"""`Storage`: a tensor's buffers in one format, with what has been measured or built from them."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from galley_mlir.ir.formats import COMPRESSED, DENSE, Format
from galley_mlir.ir.properties.bounds import Bounds, bounds_of_values, hull
from galley_mlir.ir.properties.degrees import Degrees
from galley_mlir.ir.rearrangements import Action
from galley_mlir.storage.buffers import Buffers
from galley_mlir.storage.convert import conversion_bytes, convert
from galley_mlir.storage.levels import Level, index_dtype_for
from galley_mlir.storage.lookup import build_bytemap, build_hash
from galley_mlir.storage.measure import measure_bounds, measure_degrees
from galley_mlir.storage.memory import require_memory
from galley_mlir.storage.shared_levels import SharedLevels, can_share
from galley_mlir.storage.values import Array, count_differing, key_limit

_MOST_KEPT = 8
_GLANCE = 1 << 16


class Storage(Buffers):
    """A tensor as every layer below the public API sees it: `Buffers`, with caches.

    The constructor checks nothing, so a user's array must come through `ingest.as_storage`.
    Nothing in the caches refers back to the storage, so dropping it frees everything at once.

    Attributes:
        given_sparse: False only if the data was given as a dense array. If true, a stored zero
            may stand for an unstored entry, so it must act like one: 0 * NaN is 0.
        persistent: The storage belongs to a `Tensor` that will be used again, and not to one
            call. So converting it or building a lookup table pays off in later calls too.
        computed: A kernel made the index arrays, so no caller holds them and can change them.
        inherited: For a batch of a `Tensor`, the most entries that a coordinate of each dimension
            can have. All batches of one size have the same.
        counts_as_sparse: Whether a gradient by it is taken only at its entries, where its formula
            tells. For None its format does.
        may_store_fills: A kernel may have left fills among its entries, for the sake of shared
            levels. They are dropped before a user gets it.
        shared: The same object in all the tensors that are known to have these levels, if any.
        traits, coarse_bounds, words: Caches that the runtime fills.
    """

    __slots__ = (
        "given_sparse persistent computed counts_as_sparse may_store_fills inherited shared "
        "traits coarse_bounds words "
        "_all_ones _bounds _degrees _derived __weakref__"
    ).split()

    def __init__(
        self,
        shape: tuple[int, ...],
        format: Format,
        levels: tuple[Level, ...],
        values: Array,
        fill: Any,
        given_sparse: bool,
    ) -> None:
        self.shape = shape
        self.format = format
        self.levels = levels
        self.values = values
        self.fill = fill
        self.given_sparse = given_sparse
        self.dtype = values.dtype
        self.persistent = self.computed = self.may_store_fills = False
        self.counts_as_sparse: bool | None = None
        self.inherited: tuple[int, ...] = ()
        self.shared: SharedLevels | None = None
        self.traits: Any = None
        self.words: Any = None
        self.coarse_bounds: Bounds | None = None
        self._nnz = None
        self._bounds: Bounds | None = None
        self._all_ones: bool | None = None
        self._degrees: Degrees | None = None
        # Filled by `setdefault`, so the first of racing builds stays: kernels may hold its address.
        self._derived: dict[Hashable, Any] = {}

    @property
    def bounds(self) -> Bounds:
        """The bounds of all the tensor's values, unstored ones included."""
        if self._bounds is None and self._is_from_zero():
            self._bounds = Bounds(0, self.key_limit - 1, False)
        if self._bounds is None:
            bounds = measure_bounds(self.values)
            if self.stored < math.prod(self.shape):
                of_fill = bounds_of_values(np.asarray(self.fill).reshape(1))
                bounds = hull(bounds, of_fill) if self.stored else of_fill
            self._bounds = bounds
        return self._bounds

    def _is_from_zero(self) -> bool:
        """Whether one scan, which a join needs anyway, shows many integers to start from 0."""
        if self.dtype.kind not in "iu" or self.stored <= _GLANCE or not self.format.is_dense:
            return False
        return self.values[:_GLANCE].min() == 0 and self.key_limit < math.inf

    @property
    def all_ones(self) -> bool:
        """Whether every stored value is 1, so that a kernel need not read them."""
        if self._all_ones is None:
            values = self.values
            count = len(values)
            self._all_ones = not count or (
                values.item(0) == values.item(-1) == values.item(count // 2) == 1
                and (
                    (self.dtype.kind == "b" and self._nnz == count)
                    or not count_differing(values, values[0])
                )
            )
        return self._all_ones

    @property
    def degrees(self) -> Degrees:
        if self._degrees is None:
            self._degrees = measure_degrees(self)
        return self._degrees

    @property
    def key_limit(self) -> float:
        """The `key_limit` of all the tensor's values, if they are stored dense."""
        if "key_limit" not in self._derived:
            self._derived["key_limit"] = (
                key_limit(self.values) if self.format.is_dense else math.inf
            )
        return self._derived["key_limit"]

    @property
    def level_sizes(self) -> tuple[int, ...]:
        """The number of nodes in each level."""
        sizes = [1]
        for size, _, coordinates in self.levels:
            sizes.append(sizes[-1] * size if coordinates is None else len(coordinates))
        return tuple(sizes[1:])

    def is_unit(self, level: int) -> bool:
        """Whether the level is sparse and each of its parents has exactly one child."""
        _, positions, coordinates = self.levels[level]
        if positions is None:
            return coordinates is not None
        if len(positions) != len(coordinates) + 1:
            return False
        if (key := ("unit", level)) not in self._derived:
            self._derived[key] = bool((positions[1:] != positions[:-1]).all())
        return self._derived[key]

    def inherit(self, whole: Storage) -> None:
        """Copy what is known of `whole`, of which this is a range of the first level."""
        if not whole.format.is_dense and whole.all_ones:
            self._all_ones = True
        self.note_units(filter(whole.is_unit, range(1, len(self.levels))))

    def inherit_levels(self, other: Storage) -> None:
        """Take what is known of another tensor's levels, which this one has too."""
        if self.format == other.format:
            self.shared = other.share()
            if self.format.levels == (DENSE, COMPRESSED):  # no value matters to their degrees
                self._degrees = other._degrees

    def share(self) -> SharedLevels | None:
        """What another tensor with these levels is to hold, unless they are not worth sharing."""
        if self.shared is None and can_share(self.format, self.stored):
            self.shared = self._derived.setdefault("shared", SharedLevels())
        if self.shared is not None and self.persistent:
            self.shared.last = True
        return self.shared

    def inherit_as_batch(self, whole: Storage) -> None:
        """Take from a CSR or CSC matrix what holds for any choice of its fibers, as this is."""
        if (longest := whole._derived.get("longest")) is None:
            longest = whole._derived["longest"] = int(np.diff(whole.levels[1].positions).max())
        self.inherited = (longest, self.levels[0].size)[:: -1 if self.format.order[0] else 1]
        self._bounds = whole.bounds if whole.bounds.finite else None
        self._all_ones = whole.all_ones
        self._derived["unit", 1] = whole.is_unit(1)

    def note_units(self, levels: Iterable[int]) -> None:
        """Take it from the tensor's maker that `is_unit` holds for these levels."""
        for level in levels:
            self._derived["unit", level] = True

    def layout(self, format: Format) -> Storage:
        """The same tensor in another format, kept for as long as this storage lives."""
        if format == self.format:
            return self
        return self._derived.get(format) or self._derived.setdefault(format, self.converted(format))

    def has_layout(self, format: Format) -> bool:
        return format == self.format or format in self._derived

    def kept_layouts(self) -> list[Storage]:
        """The other layouts that have been asked for so far."""
        return [kept for key, kept in list(self._derived.items()) if type(key) is Format]

    def layout_bytes(self, format: Format) -> int:
        """An upper bound on the peak memory that `layout` takes. Lookup tables come on top."""
        return 0 if self.has_layout(format) else conversion_bytes(self, format)

    def converted(self, format: Format) -> Storage:
        """Like `layout`, but a new object that this storage does not keep. Buffers are shared."""
        known = self if format == self.format else self._derived.get(format)
        if known is not None:
            return self._twin(format, known.levels, known.values)
        is_reordered = format.order != self.format.order and DENSE not in format.levels[1:]
        if is_reordered and self.borrows_lasting_levels:
            return self._twin(format, *self._reordered(format))
        return self._twin(format, *convert(self, format))

    @property
    def borrows_lasting_levels(self) -> bool:
        return self.shared is not None and self.shared.last and not self.persistent

    def _reordered(self, format: Format) -> tuple[tuple[Level, ...], Array]:
        assert self.shared is not None
        if (order := self.shared.orders.get(format)) is None:
            places = np.arange(self.stored, dtype=index_dtype_for(self.stored))
            none = places.dtype.type(-1)
            numbered = Storage(self.shape, self.format, self.levels, places, none, True)
            order = self.shared.orders.setdefault(format, convert(numbered, format))
        return order[0], SharedLevels.move(self.values, order[1])

    def with_fill(self, fill: Any) -> Storage:
        """The same buffers with another value for the unstored entries."""
        return Storage(self.shape, self.format, self.levels, self.values, fill, self.given_sparse)

    def copy(self, only_shared_with: list[Array]) -> Storage:
        """The same tensor, with copies of the buffers that may overlap the given arrays."""

        def own(array: Any) -> Any:
            if array is None or not any(np.may_share_memory(array, x) for x in only_shared_with):
                return array
            require_memory(array.nbytes, "A copy of the tensor", "Pass copy=False.")
            return array.copy()

        levels = tuple([Level(size, own(p), own(c)) for size, p, c in self.levels])
        return self._twin(self.format, levels, own(self.values))

    def bytemap_table(self, level: int) -> Array:
        """The table of `lookup.build_bytemap` for a level, built once."""
        if (key := ("bytemap", level)) not in self._derived:
            self._derived.setdefault(key, build_bytemap(self.levels[level]))
        return self._derived[key]

    def hash_table(self, level: int) -> tuple[Array, int]:
        """The table and the shift of `lookup.build_hash` for a level, built once."""
        if (key := ("hash", level)) not in self._derived:
            self._derived.setdefault(key, build_hash(self.levels[level]))
        return self._derived[key]

    def rearranged(self, action: Action, sources: Sequence[Storage]) -> Storage | None:
        """An action of which this is the first source, if a subclass has its own way to do it."""
        return None

    def fetched(self) -> Storage:
        """The whole tensor in this process's memory, where a subclass may not have it."""
        return self

    def rearrangements(self) -> dict[Hashable, Storage]:
        """The cache in which `rearrange` keeps recent results."""
        return self._derived.setdefault("rearrangements", {})

    def kept(
        self, key: Hashable, others: Sequence[Storage], make: Callable[[], Storage]
    ) -> Storage:
        """What `make` derives from this tensor and the others. If all last, a few are kept."""
        if not (self.persistent and all(other.persistent for other in others)):
            return make()
        recent, key = self.rearrangements(), (key, *map(weakref.ref, others))
        if (result := recent.get(key)) is None:
            result = make()
            result.persistent = True
            for oldest in list(recent)[: 1 - _MOST_KEPT]:
                recent.pop(oldest, None)
            recent[key] = result
        return result

    def _twin(self, format: Format, levels: tuple[Level, ...], values: Array) -> Storage:
        """A new storage of the same tensor in these buffers, with the statistics known so far."""
        twin = Storage(self.shape, format, levels, values, self.fill, self.given_sparse)
        twin.persistent, twin.counts_as_sparse = self.persistent, self.counts_as_sparse
        twin.may_store_fills = self.may_store_fills
        twin._nnz, twin._bounds, twin._degrees = self._nnz, self._bounds, self._degrees
        if format == self.format and levels is self.levels:
            twin.shared = self.shared
        if values is self.values:
            twin._all_ones = self._all_ones
        return twin
