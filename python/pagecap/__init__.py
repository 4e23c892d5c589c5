"""numpy arrays far larger than the RAM that they may keep.

>>> pager = Pager(cap="32M")
>>> array = pager.zeros(40_000_000)
>>> array[:] = 1
>>> float(array.sum())
40000000.0
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from ctypes import byref, c_char_p, c_size_t
from typing import TYPE_CHECKING, Any, Literal, SupportsIndex

import numpy as np

from . import _layout, _native
from ._native import Error, UnsupportedError
from ._shared_files import SharedFiles

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray

__all__ = ["Error", "Pager", "UnsupportedError", "__version__"]
__version__: str = _native.version().decode()

_FILE_MODES = {
    "r": _native.FILE_READ_ONLY,
    "c": _native.FILE_PRIVATE,
    "r+": _native.FILE_SHARED,
    "w+": _native.FILE_SHARED,
}
_writable_files = SharedFiles()


def _option_text(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, (list, tuple)):
        return (":" if name == "swap_dir" else ",").join(_option_text(name, item) for item in value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return os.fsdecode(value) if isinstance(value, (bytes, os.PathLike)) else str(value)


def _start(options: dict[str, object]) -> _native.Handle:
    pairs = [(name.replace("_", "-"), _option_text(name, value)) for name, value in options.items()]
    words = [_native.c_string(word) for pair in pairs for word in pair]
    return _native.Handle(_native.pager_free, _native.pager_new, (c_char_p * (len(words) + 1))(*words))


def _view(region: _native.Region, layout: _layout.Layout) -> NDArray[Any]:
    return np.ndarray(layout.shape, layout.dtype, np.asarray(region), layout.offset, order=layout.order)


class Pager:
    """Keeps at most `cap` bytes of its arrays in RAM, and the rest in a swap file.

    `cap` is a number of bytes, or text such as "32M" or "25%". The options are those of the command line,
    with underscores for dashes: `policy="lru"`, `swap_dir="/scratch"`, `load_control=True`. They override
    the PAGECAP_* variables. The pager runs until it and all of its arrays are gone.
    """

    def __init__(self, cap: int | str | None = None, **options: object) -> None:
        given = {name: value for name, value in {"cap": cap, **options}.items() if value is not None}
        if "gate" in given or os.environ.get("PAGECAP_GATE"):
            self._handle = _start(given)
            return
        try:
            # Without the gate, `tofile` and `read` fail on evicted pages for most users but root.
            self._handle = _start({**given, "gate": True})
        except UnsupportedError as error:
            self._handle = _start(given)
            advice = "I/O straight to or from a paged array may fail with EFAULT; copy it in slices"
            warnings.warn(f"{advice} ({error})", RuntimeWarning, stacklevel=2)

    def zeros(
        self,
        shape: SupportsIndex | Iterable[SupportsIndex],
        dtype: DTypeLike = float,
        order: Literal["C", "F"] = "C",
    ) -> NDArray[Any]:
        """A paged array of zeros. Only the pages that are touched cost memory or disk."""
        layout = _layout.checked(shape, dtype, order)
        return _view(_native.Region(_native.region_new, self._handle, max(1, layout.end)), layout)

    def map_file(
        self,
        path: str | os.PathLike[str],
        dtype: DTypeLike | None = None,
        mode: Literal["r", "c", "r+", "w+"] = "r",
        *,
        shape: SupportsIndex | Iterable[SupportsIndex] | None = None,
        offset: int = 0,
        order: Literal["C", "F"] = "C",
    ) -> NDArray[Any]:
        """A paged array over a file. Nothing else may change the file meanwhile.

        The modes are those of `numpy.memmap`: "r" reads, "c" keeps writes from the file, "r+" writes to it,
        and "w+" first creates or overwrites it. A .npy file gives its own type and shape. Any other is read
        as `dtype` (bytes by default), from `offset` to its end unless `shape` is given.
        """
        path = os.fsdecode(path)
        if mode not in _FILE_MODES:
            raise ValueError(f"mode must be one of {', '.join(_FILE_MODES)}, not {mode!r}")
        if os.path.exists(path) and not os.path.isfile(path):
            raise ValueError(f"{path!r} is not a regular file; copy its bytes to one")
        if offset and _layout.is_npy(path):
            raise ValueError(f"{path!r} says where its array begins; give no offset")
        item = np.uint8 if dtype is None else dtype
        given = None if shape is None else _layout.checked(shape, item, order, offset)
        if mode == "w+":
            if given is None:
                raise ValueError('mode "w+" needs a shape')
            layout = _layout.create(path, given)
        elif _layout.is_npy(path):
            layout = _layout.of_npy(path)
            if (dtype is not None and layout.dtype != dtype) or (given and given.shape != layout.shape):
                raise ValueError(f"{path!r} holds {layout.shape} of {layout.dtype}; give no dtype or shape")
        else:
            layout = given or _layout.of_plain(path, item, offset)
        size = os.path.getsize(path)
        if layout.end > size:
            raise ValueError(
                f"{path!r} has {size} bytes, and the array needs {layout.end}; give a smaller shape"
            )
        if size == 0:
            return self.zeros(layout.shape, layout.dtype)
        arguments = self._handle, _native.c_string(path), _FILE_MODES[mode]
        region = _native.Region(_native.region_map_file, *arguments, read_only=mode == "r")
        if _FILE_MODES[mode] == _native.FILE_SHARED:
            _writable_files.add(region, self._handle)
        return _view(region, layout)

    def flush(self) -> None:
        """Returns once all writes to this pager's mapped files are durable."""
        _writable_files.flush(self._handle)

    def stats(self) -> dict[str, int]:
        """What the pager has counted so far, under the names of `pagecap run --stats`."""
        count = c_size_t()
        _native.pager_stats(self._handle, None, 0, byref(count))
        stats = (_native.Stat * count.value)()
        _native.pager_stats(self._handle, stats, len(stats), byref(count))
        return {stat.name.decode(): stat.value for stat in stats}

    def set_cap(self, cap: int | str) -> None:
        """Changes the cap, and returns once the pager is under it."""
        size = c_size_t()
        _native.parse_size(_native.c_string(_option_text("cap", cap)), byref(size))
        _native.pager_set_cap(self._handle, size)

    def health(self) -> None:
        """Raises `Error` while swap refuses writes, so that the cap may be exceeded, or has lost a page."""
        _native.pager_health(self._handle)

    def __repr__(self) -> str:
        return f"pagecap.Pager(cap={self.stats()['cap_bytes']})"
