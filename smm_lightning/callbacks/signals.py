"""Holding back the signals of a cluster until every rank is between two steps."""

import signal
import threading
from types import FrameType
from typing import Any

import torch

from smm_lightning.data.ranks import Ranks

_NAMES = ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP")


class HeldSignals:
    """Stands in for the handlers of preemption and requeue signals.

    Those handlers save checkpoints and run collectives. Wherever a signal finds a rank, and even
    if it finds only one, all ranks then call their handlers at the same point of the fit.
    """

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
        self.received: set[int] = set()
        self.handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in self.numbers:
                if callable(signal.getsignal(number)):
                    self.handlers[number] = signal.signal(number, self._hold)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self.received.add(number)

    def deliver(self) -> None:
        """Call the handlers of the signals that any rank has received. All ranks call this."""
        counts = [float(number in self.received) for number in self.numbers]
        if self.ranks.size > 1:
            counts = self.ranks.sum(torch.tensor(counts, device=self.ranks.device)).tolist()
        for number, count in zip(self.numbers, counts, strict=True):
            if count and number in self.handlers:
                self.handlers[number](number, None)
                self.received.discard(number)

    def release(self) -> None:
        """Deliver what is left, and put the handlers back."""
        self.deliver()
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
