"""The C library, through ctypes: its prototypes, its errors, and the lifetime of its handles."""

from __future__ import annotations

import ctypes
import errno
import os
from collections.abc import Callable
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint64, c_void_p
from pathlib import Path
from typing import Any

_INVALID, _UNSUPPORTED, _SYSTEM = 1, 2, 4
FILE_READ_ONLY, FILE_PRIVATE, FILE_SHARED = range(3)

_library = ctypes.CDLL(str(Path(__file__).with_name("libpagecap.so")), use_errno=True)


class Error(RuntimeError):
    """The pager cannot do its work: its store refuses writes, or has lost a page."""


class UnsupportedError(Error):
    """The kernel, or the container, does not allow what was asked for."""


class Stat(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("value", c_uint64))


def _function(name: str, result: Any, *arguments: Any) -> Any:
    function = getattr(_library, f"pagecap_{name}")
    function.restype, function.argtypes = result, arguments
    return function


def _raise_for(status: int, *_: object) -> None:
    if status == 0:
        return
    number, message = ctypes.get_errno(), _last_error().decode(errors="replace")
    if status == _SYSTEM:
        raise MemoryError(message) if number == errno.ENOMEM else OSError(number, message)
    raise {_INVALID: ValueError, _UNSUPPORTED: UnsupportedError}.get(status, Error)(message)


def _checked(name: str, *arguments: Any) -> Any:
    function = _function(name, c_int, *arguments)
    function.errcheck = _raise_for
    return function


_last_error = _function("last_error", c_char_p)
version = _function("version", c_char_p)
parse_size = _checked("parse_size", c_char_p, POINTER(c_size_t))
pager_new = _checked("pager_new", POINTER(c_char_p), POINTER(c_void_p))
pager_free = _function("pager_free", None, c_void_p)
pager_set_cap = _checked("pager_set_cap", c_void_p, c_size_t)
pager_health = _checked("pager_health", c_void_p)
pager_stats = _checked("pager_stats", c_void_p, POINTER(Stat), c_size_t, POINTER(c_size_t))
region_new = _checked("region_new", c_void_p, c_size_t, POINTER(c_void_p))
region_map_file = _checked("region_map_file", c_void_p, c_char_p, c_int, POINTER(c_void_p))
region_free = _function("region_free", None, c_void_p)
region_flush = _checked("region_flush", c_void_p)
region_data = _function("region_data", c_void_p, c_void_p)
region_len = _function("region_len", c_size_t, c_void_p)


def c_string(text: str | os.PathLike[str]) -> bytes:
    encoded = os.fsencode(text)
    # C would silently stop reading there.
    if b"\0" in encoded:
        raise ValueError(f"{text!r} contains a null character")
    return encoded


class Handle:
    """Owns a pointer that the library made. ctypes takes it in place of that pointer."""

    def __init__(
        self, free: Callable[[c_void_p], None], create: Callable[..., None], *arguments: object
    ) -> None:
        # Kept here, as the module's names may be gone when the interpreter's last objects are freed.
        self._free = free
        self._as_parameter_ = c_void_p()
        create(*arguments, byref(self._as_parameter_))

    def __del__(self) -> None:
        self._free(self._as_parameter_)

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a Pager cannot be copied or pickled; make a new one in the other process")


class Region(Handle):
    """Paged bytes. numpy keeps this as the base of every array over them, so they outlive the Pager."""

    def __init__(self, create: Callable[..., None], *arguments: object, read_only: bool = False) -> None:
        super().__init__(region_free, create, *arguments)
        self.__array_interface__ = {
            "version": 3,
            "typestr": "|u1",
            "shape": (region_len(self),),
            "data": (region_data(self), read_only),
        }
