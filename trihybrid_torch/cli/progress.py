"""Signs of life during long work."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

QUIET_SECONDS = 2.0
STEPS = 1000


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], object]]:
    """Yield a function of the fraction done. The bar shows only for long work on a terminal."""
    bar = tqdm(
        desc=title,
        total=STEPS,
        bar_format="{l_bar}{bar}| {elapsed}",
        delay=QUIET_SECONDS,
        miniters=0,
        leave=False,
        disable=None,
    )
    # The clock must run even while no fraction comes, as when kernels are compiled.
    with bar, repeating(lambda: bar.update(0), QUIET_SECONDS / 4):
        yield lambda fraction: bar.update(round(STEPS * fraction) - bar.n)


@contextmanager
def repeating(action: Callable[[], object], seconds: float) -> Iterator[None]:
    """Call `action` at this interval, from another thread, until the block ends."""
    stop = threading.Event()

    def repeat() -> None:
        while not stop.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
