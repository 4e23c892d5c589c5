"""Keeps track of the mapped files that take writes, so that they can be flushed."""

from __future__ import annotations

import atexit
import os
import threading
import weakref

from . import _leaving, _native


class SharedFiles:
    """The regions whose writes go to a file, each with its pager."""

    def __init__(self) -> None:
        self.reset()
        self._has_had_one = False
        # Those that a child inherits are its parent's to write.
        os.register_at_fork(after_in_child=self.reset)
        # Python does not promise to free what is still alive at exit.
        atexit.register(self.flush)

    def reset(self) -> None:
        # A signal handler flushes too.
        self._lock = threading.RLock()
        self._pagers: weakref.WeakKeyDictionary[_native.Region, _native.Handle] = weakref.WeakKeyDictionary()

    def add(self, region: _native.Region, pager: _native.Handle) -> None:
        with self._lock:
            self._pagers[region] = pager
            if not self._has_had_one:
                self._has_had_one = True
                _leaving.before_exit_and_exec(self.flush)
        _leaving.before_pool_ends_worker(self.flush)

    def flush(self, only: _native.Handle | None = None) -> None:
        with self._lock:
            regions = [region for region, pager in self._pagers.items() if only in (None, pager)]
        errors = []
        for region in regions:
            # One full disk must not keep the other files from being written.
            try:
                _native.region_flush(region)
            except (OSError, _native.Error) as error:
                errors.append(error)
        if errors:
            raise errors[0]
