"""The part of the data, or of a list of terms, that lies on chosen sites."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from hpc_mlehl.arrays import Ints, Mask
from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Terms
from hpc_mlehl.operators.arrangement import Arrangement
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.operators.text import MAX_SITES, parse_operators, plain_text

T = TypeVar("T", bound=Terms)


def parse_sites(text: str) -> Ints:
    """The rising sites of a text such as 0-2,7."""
    sites = [np.empty(0, np.int64)]
    for part in re.split(r"[,;]|(?<=\d)\s+(?=\d)", plain_text(text)):
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]) < MAX_SITES:
            raise ValueError("should be sites and rising ranges of them, as in 0-2,7")
        sites.append(np.arange(int(found[1]), int(found[2] or found[1]) + 1))
    return np.unique(np.concatenate(sites))


def sites_text(sites: Iterable[int]) -> str:
    """The inverse of `parse_sites`."""
    rising = np.unique(list(sites))
    runs = np.split(rising, np.flatnonzero(np.diff(rising) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def require_sites(source: str, sites: Ints, present: Ints) -> None:
    """Refuse `sites` that are not among those `present` in the data."""
    if len(absent := np.setdiff1d(sites, present)):
        raise InputError(
            f"--sites names the site {absent[0]}, but {source} has only the sites "
            f"{sites_text(present)[:200]}"
        )


def inside(operators: Operators, sites: Ints) -> Mask:
    """Which operators act on these sites only."""
    letters, where = operators.letters_and_sites()
    strays = ((letters > 0) & ~np.isin(where, sites)).any(axis=1)
    return np.asarray(abs(operators.factors) @ strays == 0)


def bridging(operators: Operators) -> Mask:
    """Which operators reach across sites that their arrangement skips."""
    first, last = map(operators.arrangement.sites, (operators.start, operators.stop - 1))
    return np.asarray(last - first >= operators.stop - operators.start)


def restricted(terms: T, sites: Ints, arrangement: Arrangement | None = None) -> T:
    """The terms that act on these sites only. By default the other sites leave the line."""
    rows = np.flatnonzero(inside(terms.operators, sites))
    if not len(rows):
        raise InputError(f"{terms.place(0)}: no operator, from here on, lies within --sites")
    terms = terms.take(rows)
    if arrangement is None:
        arrangement = terms.operators.arrangement.restricted(terms.operators.sites_in_use)
    return replace(terms, operators=parse_operators(terms.labels, arrangement))


@dataclass(frozen=True)
class Restriction:
    """`restricted` for many data sets, in their own label orders. It parses equal labels once."""

    sites: Ints
    arrangement: Arrangement
    _known: dict[tuple[bool, str], tuple[Ints, Terms]] = field(default_factory=dict)

    def __call__(self, terms: T) -> T:
        qiskit_labels = terms.operators.arrangement.qiskit_labels
        if (key := (qiskit_labels, "\n".join(terms.labels))) not in self._known:
            own = replace(self.arrangement, qiskit_labels=qiskit_labels)
            rows = np.flatnonzero(inside(terms.operators, self.sites))
            self._known[key] = rows, restricted(terms, self.sites, own)
        rows, known = self._known[key]
        terms = terms if len(rows) == len(terms) else terms.take(rows)
        return replace(terms, labels=known.labels, operators=known.operators)
