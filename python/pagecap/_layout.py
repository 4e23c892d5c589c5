"""The shape, type and place of an array: as given, or as a file has them."""

from __future__ import annotations

import math
import operator
import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, SupportsIndex

import numpy as np
from numpy.lib import format as npy

if TYPE_CHECKING:
    from numpy.typing import DTypeLike


class Layout(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    offset: int

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def checked(
    shape: SupportsIndex | Iterable[SupportsIndex],
    dtype: DTypeLike,
    order: Literal["C", "F"],
    offset: int = 0,
) -> Layout:
    sizes = tuple(map(operator.index, shape if isinstance(shape, Iterable) else [shape]))
    layout = Layout(sizes, np.dtype(dtype), order, operator.index(offset))
    if layout.dtype.itemsize == 0:
        # As numpy.zeros does, this gives a string of no stated length room for one character.
        layout = layout._replace(dtype=np.zeros(0, dtype).dtype)
    if layout.dtype.hasobject:
        raise TypeError(f"{layout.dtype} holds Python objects, which cannot be paged; use `pagecap run`")
    if min((offset, *sizes)) < 0:
        raise ValueError(f"the shape {sizes} and the offset {offset} must not be negative")
    if order not in ("C", "F"):
        raise ValueError(f"order must be 'C' or 'F', not {order!r}")
    if layout.end > sys.maxsize:
        raise MemoryError(f"{layout.end} bytes are more than an address space holds; ask for less")
    return layout


def is_npy(path: str) -> bool:
    return path.lower().endswith(".npy")


def of_npy(path: str) -> Layout:
    # The mapping is never touched: this is numpy's public way to read a header of any version.
    array = npy.open_memmap(path, "r")
    return Layout(array.shape, array.dtype, "F" if np.isfortran(array) else "C", array.offset)


def of_plain(path: str, dtype: DTypeLike, offset: int) -> Layout:
    """One dimension, from `offset` to the end of the file."""
    size, item = os.path.getsize(path) - offset, checked(0, dtype, "C").dtype
    if size < 0 or size % item.itemsize:
        raise ValueError(f"{path!r} does not hold whole {item} values from byte {offset} on; give a shape")
    return checked(size // item.itemsize, item, "C", offset)


def create(path: str, layout: Layout) -> Layout:
    """Makes a sparse file of zeros."""
    if is_npy(path):
        npy.open_memmap(path, "w+", layout.dtype, layout.shape, layout.order == "F")
        return of_npy(path)
    with open(path, "wb") as file:
        file.truncate(layout.end)
    return layout
