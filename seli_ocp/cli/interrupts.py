"""Make sure that one Ctrl-C stops the command."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_REPEATS = 0.2


@contextmanager
def interruptible() -> Iterator[None]:
    """After Ctrl-C, end soon and in `KeyboardInterrupt`.

    Compiled code may drop the exception, as CasADi does while it converts arguments, or turn it
    into another. So it is raised again and again, though never into code that is cleaning up.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = is_repeat = False
    finished = threading.Event()

    def repeat() -> None:
        nonlocal is_repeat
        while not finished.wait(_SECONDS_BETWEEN_REPEATS):
            is_repeat = True
            _thread.interrupt_main()

    def interrupt(*_: object) -> None:
        nonlocal pressed, is_repeat
        may_wait, is_repeat = is_repeat and sys.exception() is not None, False
        if finished.is_set() or may_wait:
            return
        if not pressed:
            pressed = True
            repeater.start()
        raise KeyboardInterrupt

    repeater = threading.Thread(target=repeat, daemon=True)
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        finished.set()
        if repeater.is_alive():
            repeater.join()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt
