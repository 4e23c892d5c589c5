"""Calls a function on the ways out of a process that skip `atexit`."""

from __future__ import annotations

import functools
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from types import FrameType, ModuleType
from typing import Any


def _call_and_report(action: Callable[[], None]) -> None:
    """As `atexit` does: a failure must not keep the process from leaving."""
    try:
        action()
    except Exception:  # noqa: BLE001
        traceback.print_exc()


def _preceded_by(action: Callable[[], None], function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        _call_and_report(action)
        return function(*arguments, **keywords)

    if function in os.supports_fd:
        os.supports_fd.add(wrapper)
    return wrapper


def before_exit_and_exec(action: Callable[[], None]) -> None:
    """For `os._exit`, by which a worker of `multiprocessing` ends, and for every `os.exec*`."""
    originals: list[Callable[..., Any]] = [os._exit, os.execv, os.execve]
    wrappers = {id(function): _preceded_by(action, function) for function in originals}
    # A module may have imported one by name already.
    for module in list(sys.modules.values()):
        if type(module) is ModuleType:
            names = vars(module)
            names.update({name: wrappers[id(it)] for name, it in names.copy().items() if id(it) in wrappers})


def before_pool_ends_worker(action: Callable[[], None]) -> None:
    """A pool ends its workers with SIGTERM when its `with` block is left."""
    processes = sys.modules.get("multiprocessing.process")
    is_worker = processes is not None and processes.parent_process() is not None
    is_main = threading.current_thread() is threading.main_thread()

    def on_signal(number: int, _: FrameType | None) -> None:
        _call_and_report(action)
        signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), number)

    if is_worker and is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, on_signal)
