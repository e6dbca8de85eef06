"""An experiment's data sets, over one list of all the operators that any of them measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_mlehl.arrays import Ints
from hpc_mlehl.operators import neighbourhoods
from hpc_mlehl.operators.lattice import Lattice
from hpc_mlehl.operators.table import Operators
from hpc_mlehl.runs.estimate import DataSetResult
from hpc_mlehl.runs.views.families import group


@dataclass(frozen=True)
class Catalogue:
    data_sets: list[DataSetResult]
    rows: list[Ints]  # of each data set's operators in the list
    labels: list[str]
    operators: Operators
    lattice: Lattice

    @classmethod
    def of(
        cls, data_sets: list[DataSetResult], measured: Sequence[Operators], lattice: Lattice
    ) -> "Catalogue":
        """`measured` are each data set's operators."""
        numbers: dict[str, int] = {}
        rows: list[Ints] = []
        operators = None
        for k, (data, own) in enumerate(zip(data_sets, measured, strict=True)):
            if k and data.operators == data_sets[k - 1].operators:
                rows.append(rows[-1])
                continue
            known = len(numbers)
            rows.append(np.array([numbers.setdefault(o, len(numbers)) for o in data.operators]))
            distinct, firsts = np.unique(rows[-1], return_index=True)
            if len(new := firsts[distinct >= known]):
                added = own.take(new)
                operators = added if operators is None else operators.followed_by(added)
        assert operators is not None
        return cls(data_sets, rows, list(numbers), operators, lattice)

    @cached_property
    def touched(self) -> csr_array:
        """(operator, site of the lattice): 1 where it acts."""
        return csr_array(neighbourhoods.touched_sites(self.operators, self.lattice).sign())

    @cached_property
    def widths(self) -> Ints:
        """The number of sites that each operator acts on."""
        return np.asarray(np.diff(self.touched.indptr))

    @cached_property
    def kinds(self) -> tuple[list[str], Ints]:
        """Names such as Z and XX+YY, those of fewer sites first, and each operator's among them."""
        families = group(self.operators)
        shapes = families.shapes(np.arange(len(families)), self.labels).values()
        names = [shape.gapless_name for shape in shapes]
        widths = dict(zip(names, self.widths[families.examples].tolist(), strict=True))
        numbers = {name: k for k, name in enumerate(sorted(widths, key=lambda n: (widths[n], n)))}
        return list(numbers), np.array([numbers[name] for name in names])[families.family]
