"""Product states, as a number for each site: the place of its letter in `LETTERS`."""

import numpy as np

from hpc_mlehl.arrays import Ints

LETTERS = "+-rl01"  # the eigenvalues +1 and −1 of X, of Y and of Z
KETS = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j], [2**0.5, 0], [0, 2**0.5]]) / 2**0.5
MEANS = np.hstack([np.ones((6, 1)), np.kron(np.eye(3), [[1], [-1]])])  # of I, X, Y and Z


def repeated(letters: str, sites: int) -> Ints:
    return np.resize([LETTERS.index(letter) for letter in letters], sites)


def shortest(letters: str) -> str:
    """The shortest pattern that repeats to the same state."""
    return letters[: (2 * letters).find(letters, 1)]


def spelled(state: Ints) -> str:
    return "".join(LETTERS[number] for number in state.tolist())
