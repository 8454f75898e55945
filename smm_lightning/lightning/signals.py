"""Holding back the signals of a cluster until every rank is between two steps."""

import signal
import threading
import time
from types import FrameType
from typing import Any

import torch

from smm_lightning.data.ranks import Ranks

_NAMES = ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP")
# An exchange costs a fast step dearly, so ranks wait up to this many steps or seconds for the next.
MOST_STEPS, MOST_SECONDS = 10, 0.5


class HeldSignals:
    """Stands in for the handlers of preemption and requeue signals.

    Those handlers save checkpoints and run collectives. Wherever a signal finds a rank, and even
    if it finds only one, all ranks then call their handlers at the same point of the fit.
    """

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
        self.received: set[int] = set()
        self.waited, self.wait, self.since = 0, 1, time.monotonic()
        self.handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in self.numbers:
                if callable(signal.getsignal(number)):
                    self.handlers[number] = signal.signal(number, self._hold)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self.received.add(number)

    def after_step(self, *, last: bool) -> None:
        """Deliver if it is time, or if this step is the `last` of an epoch."""
        self.waited += 1
        if last or self.waited >= self.wait:
            self.deliver()

    def deliver(self) -> None:
        """Call the handlers of the signals that any rank has received. All ranks call this."""
        counts = [float(number in self.received) for number in self.numbers]
        if self.ranks.size > 1:
            pace = (time.monotonic() - self.since) / max(self.waited, 1) / self.ranks.size
            sums = self.ranks.sum(torch.tensor([*counts, pace], device=self.ranks.device))
            *counts, pace = sums.tolist()
            self.wait = min(MOST_STEPS, int(MOST_SECONDS / max(pace, 1e-9)))
        self.waited, self.since = 0, time.monotonic()
        for number, count in zip(self.numbers, counts, strict=True):
            if count and number in self.handlers:
                self.handlers[number](number, None)
                self.received.discard(number)

    def release(self) -> None:
        """Deliver what is left, and put the handlers back."""
        self.deliver()
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
