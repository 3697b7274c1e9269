"""Makes sure that Ctrl-C stops training.

NumPy drops a KeyboardInterrupt raised while it converts a tensor, as Keras has it do every batch.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import keras


@contextmanager
def remembering_interrupts() -> Iterator[keras.callbacks.Callback]:
    """Yields a callback that raises a lost Ctrl-C again, before the next epoch or at the end."""
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    def raise_if_lost(*_: object) -> None:
        if interrupted:
            raise KeyboardInterrupt

    # Only the main thread may set a handler, and a program's own handler stays in charge.
    takes_over = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    try:
        if takes_over:
            signal.signal(signal.SIGINT, interrupt)
        yield keras.callbacks.LambdaCallback(on_epoch_begin=raise_if_lost)
    finally:
        if signal.getsignal(signal.SIGINT) is interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    raise_if_lost()
