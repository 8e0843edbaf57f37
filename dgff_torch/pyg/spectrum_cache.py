"""Provide the eigendecompositions of a batch's Laplacians, and compute each only once.

A graph is identified by a 64-bit fingerprint of its size, edges and weights, so it is recognised in
any batch. Its decomposition is taken from the process's LRU cache, or else from the attributes that
`AddFrame` stored on the `Data` (`PackedEigh`), or else computed with the rest of its bucket. The
cache also holds the largest eigenvalues of large graphs, and the modules that a user's function
builds. Weights that need a gradient bypass it.

A decomposition has two layouts:

    block   a bucket's, padded, shape (G, 1 + N, N): the eigenvalues in the first row, and the
            eigenvectors below. Complex eigenvectors add N rows for their imaginary part.
    piece   one graph's part of a block, flattened and without padding. It is what is cached
            and stored.
"""

from __future__ import annotations

import hashlib
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._autodiff import PyTreeNode, forbid_second_derivative, is_eager, opaque_op, to_list
from .._tensors import cast, to_float64
from ..graphs.graph import Graph
from ..linalg import eigh
from ..linalg.eigh_grad import attach_gradient_batch
from ..linalg.sparse import SparseMatrix
from .batching import GraphBatch, SizeBuckets
from .frame_spec import FrameSpec

# The capacity of the cache.
_CACHE_BYTES = 10**9
# An estimate of the memory that Python itself takes for one entry of the cache.
_ENTRY_BYTES = 1000
# The same for a cached module, apart from its buffers.
_MODULE_BYTES = 10_000
# The increment of the SplitMix64 generator, as a signed integer.
_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
# The (shift, signed multiplier) of each round of SplitMix64's mixing function.
_SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))

#: For each bucket, its eigenvalues (G, N) and eigenvectors (G, N, N).
Eigenpairs = list[tuple[Tensor, Tensor]]


def checksums(positions: Tensor, values: Tensor, group: Tensor, count: int) -> Tensor:
    """Hash (position, value) pairs to 64 bits for each of `count` groups, in any order of pairs.

    `group` gives each pair's group. A group's hash is the sum of its pairs' SplitMix64 hashes.
    """
    bits = values.detach().view(torch.int64 if values.element_size() == 8 else torch.int32)
    mixed = (positions + 1).mul_(_SPLITMIX_INCREMENT).add_(bits)
    for shift, factor in _SPLITMIX_ROUNDS:
        mixed.bitwise_xor_((mixed >> shift).bitwise_and_(2 ** (64 - shift) - 1)).mul_(factor)
    return mixed.new_zeros(count).index_add_(0, group, mixed)


def fingerprints(graphs: GraphBatch, *settings: object) -> list[int]:
    """Return for each graph a 64-bit hash of its size, edges, weights and these settings."""
    text = repr((graphs.weight.dtype, *settings)).encode()
    salt = int.from_bytes(hashlib.sha256(text).digest()[:8], "little")
    positions = graphs.local_index[1].add(graphs.local_index[0], alpha=2**32)
    sums = to_list(checksums(positions, graphs.weight, graphs.edge_graph, len(graphs.sizes)))
    pairs = zip(sums, graphs.sizes, strict=True)
    return [(total + salt * (2 * size + 1)) % 2**64 - 2**63 for total, size in pairs]


class LRUCache:
    """A thread-safe cache of `_CACHE_BYTES`, which evicts the least recently used entries first."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes, self._lock = 0, threading.Lock()

    def get_all(self, keys: Sequence[Hashable]) -> list[Any]:
        """Return the value of each key, or None where there is none."""
        with self._lock:
            for key in filter(self._entries.__contains__, keys):
                self._entries.move_to_end(key)
            return [self._entries.get(key, (None,))[0] for key in keys]

    def put(self, key: Hashable, value: Any, size: int = 0) -> None:
        """Add a value whose tensors take `size` bytes. It is kept even if it alone is too large."""
        with self._lock:
            self._bytes += size + _ENTRY_BYTES - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size + _ENTRY_BYTES
            while self._bytes > _CACHE_BYTES and len(self._entries) > 1:
                self._bytes -= self._entries.popitem(last=False)[1][1]

    def clear(self) -> None:
        """Remove all entries."""
        with self._lock:
            self._entries.clear()
            self._bytes = 0


cache = LRUCache()


def build_per_graph(
    make: Any, directed: bool, graphs: GraphBatch, cached: bool = True
) -> Iterator[Any]:
    """Yield `make(graph)` for each graph of the batch, from the cache where possible."""
    count = len(graphs.sizes)
    edge_counts = to_list(graphs.edge_graph.bincount(minlength=count))
    edges_by_graph = graphs.edge_graph.argsort(stable=True).split(edge_counts)
    keys: Sequence[int | None] = (
        fingerprints(graphs, directed) if cached and not graphs.differentiable else [None] * count
    )
    for size, edge_ids, key in zip(graphs.sizes, edges_by_graph, keys, strict=True):
        cache_key = make, graphs.weight.device, key
        (built,) = cache.get_all([cache_key])
        if built is None and key is not None and is_eager():
            with torch.inference_mode(False):  # it may be used in training later
                built = _build(make, directed, graphs, edge_ids, size)
            cache.put(cache_key, built, _MODULE_BYTES + sum(x.nbytes for x in built.buffers()))
        yield _build(make, directed, graphs, edge_ids, size) if built is None else built


def _build(make: Any, directed: bool, graphs: GraphBatch, edge_ids: Tensor, size: int) -> Any:
    graph = Graph.from_edges(graphs.local_index[:, edge_ids], graphs.weight[edge_ids], size)
    return make(graph if directed else graph.symmetrized())


@dataclass
class PackedEigh(PyTreeNode):
    """Decompositions stored on a `Data`, as two plain tensors that PyG batches by concatenation.

    Attributes:
        keys: Each graph's fingerprint, and the length and checksum of its piece, shape (G, 3).
        entries: The graphs' pieces one after another, as a real vector.
    """

    keys: Tensor
    entries: Tensor

    @classmethod
    def of(cls, data: Any) -> PackedEigh | None:
        """Return what `AddFrame` stored on a `Data`, or None."""
        keys, entries = getattr(data, "frame_keys", None), getattr(data, "frame_entries", None)
        both = isinstance(keys, Tensor) and isinstance(entries, Tensor)
        return cls(keys, entries) if both else None  # type: ignore[arg-type]

    @classmethod
    def packed(cls, fingerprints: list[int], pieces: list[Tensor]) -> PackedEigh:
        """Concatenate the graphs' pieces, and record their lengths and checksums."""
        entries = torch.cat(pieces)
        rows = [[key, len(piece)] for key, piece in zip(fingerprints, pieces, strict=True)]
        keys = torch.tensor(rows, device=entries.device)
        return cls(torch.cat([keys, _checksums(entries, keys[:, 1])[:, None]], 1), entries)

    def add_to(self, data: Any) -> None:
        data.frame_keys, data.frame_entries = self.keys, self.entries

    def intact(self, like: Tensor) -> dict[int, Tensor]:
        """Return the pieces by fingerprint, without any that have changed since they were packed.

        PyG treats any tensor with as many rows as there are nodes or edges as an attribute of
        those, so its transforms may cut or reorder these tensors.
        """
        keys, entries = self.keys.to(like.device), self.entries.to(like.device)
        layout = keys.dtype, keys.shape[1:], entries.dtype, entries.ndim
        if layout != (torch.long, (3,), like.dtype, 1):
            return {}
        names, lengths, sums = keys.unbind(1)
        if lengths.sum() != len(entries):
            return {}
        same = (_checksums(entries, lengths) == sums).tolist()
        rows = zip(names.tolist(), entries.split(lengths.tolist()), same, strict=True)
        return {name: piece for name, piece, unchanged in rows if unchanged}


def _checksums(entries: Tensor, lengths: Tensor) -> Tensor:
    group = torch.repeat_interleave(lengths)
    starts = (lengths.cumsum(0) - lengths).index_select(0, group)
    positions = torch.arange(len(entries), device=entries.device) - starts
    return checksums(positions, entries, group, len(lengths))


def eigenpairs(
    buckets: SizeBuckets, spec: FrameSpec, stored: PackedEigh | None, canonical: bool
) -> Eigenpairs:
    """Return each bucket's eigenvalues and eigenvectors, zero in the padding, without derivatives.

    If `canonical` is set, the signs, and the bases of repeated eigenvalues, are those of a single
    graph's frame. Otherwise they are whatever the eigensolver returns, which is cheaper.
    """
    pairs = []
    for block, width in zip(_blocks(buckets, spec, stored, canonical), buckets.widths, strict=True):
        parts = block[:, 1:].split(width, 1)
        pairs.append((block[:, 0], parts[0] if spec.q is None else torch.complex(*parts)))
    return pairs


def differentiable_eigenpairs(
    buckets: SizeBuckets, spec: FrameSpec, stored: PackedEigh | None
) -> Eigenpairs:
    """Return the canonical eigenpairs, with their first derivatives in the edge weights."""
    pairs = eigenpairs(buckets, spec, stored, canonical=True)
    if not buckets.graphs.differentiable:
        return pairs
    matrices = map(spec.laplacians, buckets.adjacencies(buckets.graphs.weight))
    return [
        attach_gradient_batch(matrix, *pair) for matrix, pair in zip(matrices, pairs, strict=True)
    ]


def pack_eigenpairs(graphs: GraphBatch, spec: FrameSpec) -> PackedEigh:
    """Decompose the graphs, and pack the results in the form that a `Data` carries."""
    buckets = SizeBuckets(graphs)
    return PackedEigh.packed(
        _keys(graphs, spec), _to_pieces(buckets, _compute_blocks(buckets, spec, True))
    )


def largest_eigenvalues(graphs: GraphBatch, spec: FrameSpec, matrix: SparseMatrix) -> Tensor:
    """Return each graph's largest eigenvalue, (G,), given the batch's sparse Laplacian.

    No dense matrix is formed. The first derivative is that of the Rayleigh quotient v^H L v, with
    the eigenvector v held fixed.
    """
    if not graphs.differentiable:
        return _cached_lmax(graphs, spec)[0]
    lmax, vector = _compute_lmax(graphs, spec)
    (rows, columns), entries = matrix.positions, forbid_second_derivative(matrix.values)
    terms = (vector[rows].conj() * (entries - entries.detach()) * vector[columns]).real
    return lmax.index_add(0, graphs.batch[rows], terms)


def _untraced(*_: object) -> NoReturn:
    raise RuntimeError("The shapes of a batch's spectra depend on its data, and cannot be traced.")


def with_concrete_values(function: Callable[..., list[Tensor]]) -> Callable[..., list[Tensor]]:
    """Wrap a function so that it can read the values of its tensors under `torch.func` too."""
    unwrapping = opaque_op(shapes=_untraced)(function)
    return lambda *arguments: (function if is_eager() else unwrapping)(*arguments)


def _keys(graphs: GraphBatch, spec: FrameSpec) -> list[int]:
    """Return the graphs' cache keys. They omit the angle: a frame has its basis' decomposition."""
    return fingerprints(graphs, spec.normalized, spec.q, spec.directed)


@with_concrete_values
def _blocks(
    buckets: SizeBuckets, spec: FrameSpec, stored: PackedEigh | None, canonical: bool
) -> list[Tensor]:
    """Return each bucket's block: from the cache, from `stored`, or newly computed."""
    graphs = buckets.graphs
    if graphs.differentiable:  # weights in training change at every step, so do not cache
        return _compute_blocks(buckets, spec, canonical)
    keys, kind, blocks = _keys(graphs, spec), (graphs.weight.device, canonical), None
    pieces = dict(zip(keys, cache.get_all([(kind, key) for key in keys]), strict=True))
    if new := {key for key, piece in pieces.items() if piece is None}:
        # A tensor made under inference_mode could not take part in a later backward pass.
        with torch.inference_mode(False), torch.no_grad():
            if stored is not None:
                intact = stored.intact(graphs.weight)
                if usable := list(new & set(intact)):
                    joined = torch.cat([intact[key] for key in usable])
                    copies = split_copy(joined, [len(intact[key]) for key in usable])
                    pieces |= dict(zip(usable, copies, strict=True))
            unknown = [pieces[key] is None for key in keys]
            if any(unknown):
                remaining = buckets if all(unknown) else SizeBuckets(graphs.select(unknown)[0])
                computed = _compute_blocks(remaining, spec, canonical)
                new_pieces = zip(
                    itertools.compress(keys, unknown), _to_pieces(remaining, computed), strict=True
                )
                pieces |= dict(new_pieces)
                blocks = computed if remaining is buckets else None
        for key in new:
            cache.put((kind, key), pieces[key], pieces[key].nbytes)
    return blocks or _to_blocks(buckets, [pieces[key] for key in keys], 1 if spec.q is None else 2)


def _compute_blocks(buckets: SizeBuckets, spec: FrameSpec, canonical: bool) -> list[Tensor]:
    """Compute each bucket's block in float64, and cast it to the precision of the weights."""
    weight, blocks = buckets.graphs.weight.detach(), []
    for valid, adjacency in zip(buckets.valid, buckets.adjacencies(weight), strict=True):
        matrices = spec.laplacians(adjacency, widen=True)
        decompose = eigh.decompose_batch if canonical else eigh.eigh_batch
        values, vectors = decompose(matrices, valid.to(matrices.device))
        parts = [vectors.real, vectors.imag] if vectors.is_complex() else [vectors]
        blocks.append(torch.cat([cast(x, weight) for x in (values[:, None], *parts)], 1))
    return blocks


def _valid_entries(valid: Tensor, parts: int) -> Tensor:
    """Flag the entries of a block that are not padding. `parts` is 2 if it is complex, else 1."""
    return torch.cat([valid[:, :1], *[valid] * parts], 1)[:, :, None] & valid[:, None]


def _to_pieces(buckets: SizeBuckets, blocks: list[Tensor]) -> list[Tensor]:
    """Cut the buckets' blocks into a piece for each graph, in the order of the batch."""
    sizes = buckets.graphs.sizes
    pieces: dict[int, Tensor] = {}
    for members, valid, block in zip(buckets.members, buckets.valid, blocks, strict=True):
        parts = (block.shape[1] - 1) // block.shape[2]
        flat = (
            block.flatten()
            if len(members) == 1
            else block.masked_select(_valid_entries(valid, parts))
        )
        lengths = [sizes[g] + parts * sizes[g] ** 2 for g in members]
        pieces.update(zip(members, split_copy(flat, lengths), strict=True))
    return [pieces[g] for g in range(len(sizes))]


def split_copy(flat: Tensor, lengths: list[int]) -> list[Tensor]:
    """Split a vector into copies, so that one cached piece does not keep the others in memory.

    On CUDA, `split_with_sizes_copy` makes all the copies at once.
    """
    parts = [flat.new_empty(length) for length in lengths]
    torch.split_with_sizes_copy(flat, lengths, out=parts)
    return parts


def _to_blocks(buckets: SizeBuckets, pieces: list[Tensor], parts: int) -> list[Tensor]:
    """Assemble the buckets' blocks from the graphs' pieces."""
    blocks = []
    for members, valid in zip(buckets.members, buckets.valid, strict=True):
        if len(members) == 1:
            blocks.append(pieces[members[0]].view(1, -1, valid.shape[1]))
        else:
            used, flat = _valid_entries(valid, parts), torch.cat([pieces[g] for g in members])
            blocks.append(flat.new_zeros(used.shape).masked_scatter_(used, flat))
    return blocks


@with_concrete_values
def _cached_lmax(graphs: GraphBatch, spec: FrameSpec) -> list[Tensor]:
    """Return the graphs' largest eigenvalues, from the cache where possible."""
    keys = [("lmax", key) for key in _keys(graphs, spec)]
    lmax = dict(zip(keys, cache.get_all(keys), strict=True))
    if any(unknown := [lmax[key] is None for key in keys]):
        computed = to_list(_compute_lmax(graphs.select(unknown)[0], spec)[0])
        for key, value in zip(itertools.compress(keys, unknown), computed, strict=True):
            lmax[key] = value
            cache.put(key, value)
    return [graphs.weight.new_tensor([lmax[key] for key in keys])]


@with_concrete_values
def _compute_lmax(graphs: GraphBatch, spec: FrameSpec) -> list[Tensor]:
    """Compute the graphs' largest eigenvalues, and their unit eigenvectors, concatenated."""
    from ..linalg.arpack import highest_eigenpairs

    matrix = spec.sparse_laplacian(graphs, to_float64(graphs.weight.detach()))
    pairs = highest_eigenpairs(matrix, graphs.sizes, torch.finfo(graphs.weight.dtype).eps)
    return [cast(x, graphs.weight) for x in pairs]
