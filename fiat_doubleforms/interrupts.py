"""Finishing a write when the user or a scheduler ends the job."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let Ctrl-C and SIGTERM take effect after the block. A second Ctrl-C does not wait."""
    received: list[int] = []

    def defer(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            received.remove(number)
            raise KeyboardInterrupt
        received.append(number)

    is_main = threading.current_thread() is threading.main_thread()
    # A handler that was set from C could not be put back.
    ends = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) is not None]
    handlers = {each: signal.signal(each, defer) for each in ends if is_main}
    try:
        yield
    finally:
        for each, handler in handlers.items():
            signal.signal(each, handler)
        for number in received:
            signal.raise_signal(number)
