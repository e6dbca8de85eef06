"""Quenches of systems too large for dense matrices. They share no code with the package."""

from functools import reduce

import numpy as np
import reference
from dense_dynamics import KETS
from scipy.integrate import solve_ivp
from scipy.linalg import expm


class RandomChain:
    """Patterns such as 'XZX' at every site, each with a parameter of its own."""

    def __init__(self, sites, *patterns, ring=False, seed=0):
        self.sites, self.ring, self.patterns = sites, ring, patterns
        self.names = [f"c{own}[{site}]" for own in patterns for site in self._firsts(own)]
        rng = np.random.default_rng(seed)
        values = rng.uniform(0.4, 1, len(self.names)) * rng.choice([-1, 1], len(self.names))
        self.truth = dict(zip(self.names, values.tolist(), strict=True))
        self.terms = dict(zip(self.labels(*patterns), values.tolist(), strict=True))

    def labels(self, *patterns):
        return [
            " ".join(f"{a}{(site + k) % self.sites}" for k, a in enumerate(own) if a != "I")
            for own in patterns
            for site in self._firsts(own)
        ]

    def experiment(self, data_sets, **factors):
        """From zero. The `factors` are formulas, which multiply a pattern's coefficients."""
        terms = [
            {
                "operator": " ".join(f"{a}[i+{k}]" for k, a in enumerate(own) if a != "I"),
                "coefficient": f"c{own}[i]" + (f" * {factors[own]}" if own in factors else ""),
                "on": list(self._firsts(own)),
            }
            for own in self.patterns
        ]
        return {
            "lattice": f"{'ring' if self.ring else 'chain'}:{self.sites}",
            "parameters": {f"c{own}": 0 for own in self.patterns},
            "terms": terms,
            "data": data_sets,
        }

    def _firsts(self, pattern):
        return range(self.sites if self.ring else self.sites - len(pattern) + 1)


def vector_means(terms, letters, time, labels, factor=lambda label, time: 1.0):
    """By SciPy's solver on sparse matrices. Each term is multiplied by its `factor`."""
    sites, probes, groups = len(letters), np.linspace(0, time, 5), {}
    for label, value in terms.items():
        groups.setdefault(tuple(factor(label, t) for t in probes), []).append((label, value))
    parts = {g[0][0]: sum(v * reference.sparse(k, sites) for k, v in g) for g in groups.values()}
    ket = reduce(np.kron, [np.array(KETS[letter], complex) for letter in letters])
    ket = solve_ivp(
        lambda t, own: -1j * sum(factor(label, t) * (h @ own) for label, h in parts.items()),
        (0, time),
        ket / np.linalg.norm(ket),
        "DOP853",
        rtol=1e-11,
        atol=1e-12,
    ).y[:, -1]
    return np.array([np.vdot(ket, reference.sparse(own, sites) @ ket).real for own in labels])


def fermion_means(terms, bits, time, labels):
    """From a basis state, if all strings are Z, or X or Y at the two ends of a row of Z.

    Each is then ±iγγ of two Majorana operators, whose equations of motion are linear.
    """
    spins = 1 - 2 * np.array(list(bits), int)
    rates, pairs = np.zeros((2, 2 * len(spins), 2 * len(spins)))
    pairs[::2, 1::2] = np.diag(spins)
    for label, value in terms.items():
        first, second, sign = _majoranas(label, spins.prod())
        rates[first, second] -= 2 * sign * value
    turn = expm(time * (rates - rates.T))
    pairs = turn @ (pairs - pairs.T) @ turn.T
    each = (_majoranas(label, spins.prod()) for label in labels)
    return np.array([sign * pairs[first, second] for first, second, sign in each])


def _majoranas(label, parity):
    words = label.split()
    left, right = int(words[0][1:]), int(words[-1][1:])
    if len(words) == 1:
        return 2 * left, 2 * left + 1, 1
    sign = (1 if label[0] == "X" else -1) * (-parity if right < left else 1)
    return 2 * left + (label[0] == "X"), 2 * right + (words[-1][0] == "Y"), sign
