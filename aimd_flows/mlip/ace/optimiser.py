"""SOAP: Adam in the eigenbasis of Shampoo's preconditioner. Vyas et al., arXiv:2409.11321 (2024).

Descriptors are strongly correlated, and plain Adam needs many times the steps.
"""

import numpy as np

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_PER_BASIS = 40


class SOAP:
    """For one matrix, or for a stack of them."""

    def __init__(self, like: np.ndarray) -> None:
        self._steps = 0
        self._mean, self._square = np.zeros_like(like), np.zeros_like(like)
        self._left, self._right = self._mean @ self._mean.mT, self._mean.mT @ self._mean
        self._rows, self._columns = self._left, self._right  # until the first step
        self._recent: list[np.ndarray] = []

    def step(self, gradient: np.ndarray) -> np.ndarray:
        """What to subtract, for a learning rate of 1."""
        self._steps += 1
        self._recent.append(gradient)
        if self._steps % _STEPS_PER_BASIS == 0 or self._steps in (1, 3, 8, 20):
            self._new_basis()
        rows, columns = self._rows, self._columns
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * ((rows.mT @ gradient @ columns) ** 2 - self._square)
        mean = rows.mT @ self._mean @ columns / (1 - _MOMENTUM**self._steps)
        spread = np.sqrt(self._square / (1 - _MEMORY**self._steps))
        return rows @ (mean / (spread + 1e-7 * spread.max() + 1e-20)) @ columns.mT

    def _new_basis(self) -> None:
        wide, tall = np.concatenate(self._recent, -1), np.concatenate(self._recent, -2)
        kept, self._recent = _MEMORY ** len(self._recent), []
        self._left = kept * self._left + wide @ wide.mT
        self._right = kept * self._right + tall.mT @ tall
        rows, columns = (np.linalg.eigh(x).eigenvectors for x in (self._left, self._right))
        if self._steps > 1:  # variances add
            turns = rows.mT @ self._rows, self._columns.mT @ columns
            self._square = turns[0] ** 2 @ self._square @ turns[1] ** 2
        self._rows, self._columns = rows, columns
