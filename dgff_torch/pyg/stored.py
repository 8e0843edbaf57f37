"""Decompositions that travel with their graphs, as two attributes of a `Data`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._transforms import Bundle
from .memory import checksums


@dataclass
class Stored(Bundle):
    """Plain tensors that PyG collates by joining them.

    Attributes:
        keys: For each graph its fingerprint, and the length and checksum of its entries, (G, 3).
        entries: For each graph its eigenvalues and then its vectors, flat and real.
    """

    keys: Tensor
    entries: Tensor

    @classmethod
    def of(cls, data: Any) -> Stored | None:
        """What `AddFrame` left on a `Data`, if anything."""
        keys, entries = getattr(data, "frame_keys", None), getattr(data, "frame_entries", None)
        both = isinstance(keys, Tensor) and isinstance(entries, Tensor)
        return cls(keys, entries) if both else None  # type: ignore[arg-type]

    @classmethod
    def packed(cls, fingerprints: list[int], pieces: list[Tensor]) -> Stored:
        """Join the graphs' entries."""
        entries = torch.cat(pieces)
        rows = [[key, len(piece)] for key, piece in zip(fingerprints, pieces, strict=True)]
        keys = torch.tensor(rows, device=entries.device)
        return cls(torch.cat([keys, _checksums(entries, keys[:, 1])[:, None]], 1), entries)

    def add_to(self, data: Any) -> None:
        data.frame_keys, data.frame_entries = self.keys, self.entries

    def intact(self, like: Tensor) -> dict[int, Tensor]:
        """The entries by fingerprint, but for those that were changed since they were packed.

        PyG takes any tensor with as many rows as nodes or edges for an attribute of those, so its
        transforms may cut or reorder these.
        """
        keys, entries = self.keys.to(like.device), self.entries.to(like.device)
        if (keys.dtype, keys.shape[1:], entries.dtype, entries.ndim) != (
            torch.long,
            (3,),
            like.dtype,
            1,
        ):
            return {}
        names, lengths, sums = keys.unbind(1)
        if lengths.sum() != len(entries):
            return {}
        same = (_checksums(entries, lengths) == sums).tolist()
        rows = zip(names.tolist(), entries.split(lengths.tolist()), same, strict=True)
        return {name: piece for name, piece, unchanged in rows if unchanged}


def _checksums(entries: Tensor, lengths: Tensor) -> Tensor:
    owner = torch.repeat_interleave(lengths)
    starts = (lengths.cumsum(0) - lengths).index_select(0, owner)
    places = torch.arange(len(entries), device=entries.device) - starts
    return checksums(places, entries, owner, len(lengths))
