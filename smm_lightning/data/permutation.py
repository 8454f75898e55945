"""Seeded permutations that take constant memory."""

import numpy as np

_STORED_ROWS = 2**16


class Permutation:
    """A shuffle of range(n). Large ones are computed on demand, by a Feistel network.

    It moves whole runs of `run` positions, and leaves a last, shorter one where it is.
    """

    def __init__(self, n: int, *seed: int, run: int = 1) -> None:
        self.run, n = run, n // run
        generator = np.random.default_rng([part % 2**63 for part in seed])
        self.n = n
        self.stored = generator.permutation(n) if n <= _STORED_ROWS else None
        self.keys = generator.integers(2**63, size=4, dtype=np.uint64)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        if self.run == 1:
            return self._shuffled(positions)
        runs, offsets = np.divmod(positions, self.run)
        whole = runs < self.n
        runs[whole] = self._shuffled(runs[whole])
        return runs * self.run + offsets

    def _shuffled(self, positions: np.ndarray) -> np.ndarray:
        if self.stored is not None:
            return self.stored[positions]
        values = self._scramble(positions.astype(np.uint64))
        # The network permutes a range up to four times too large: walk on until back inside.
        while len(outside := np.flatnonzero(values >= self.n)):
            values[outside] = self._scramble(values[outside])
        return values.astype(np.int64)

    def _scramble(self, values: np.ndarray) -> np.ndarray:
        bits = np.uint64(((self.n - 1).bit_length() + 1) // 2)
        left, right = values >> bits, values & ((np.uint64(1) << bits) - np.uint64(1))
        for key in self.keys:
            mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ (mixed >> (np.uint64(64) - bits))
        return (left << bits) | right
