"""Chains with every one-site and nearest-neighbour term: 12L − 9 spin operators."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_mlehl.arrays import Floats


@dataclass(frozen=True)
class Model:
    """H = Σ coefficient · operator, with each operator as text."""

    labels: list[str]
    coefficients: Floats
    # For a model that is one of free fermions in another frame: its coefficients there, and the
    # map from that frame's means to these.
    free_form: tuple[Floats, Callable[[Floats], Floats]] | None = None


def two_local_labels(sites: int, ring: bool = False) -> list[str]:
    labels = [f"S{axis}{site}" for site in range(sites) for axis in "xyz"]
    pairs = [(left, right) for left in "xyz" for right in "xyz"]
    bonds = range(sites if ring else sites - 1)
    return labels + [f"S{a}{i} S{b}{(i + 1) % sites}" for i in bonds for a, b in pairs]


def random_chain(sites: int, ring: bool, rng: np.random.Generator) -> Model:
    """The paper's chain: every coefficient uniform in [−1, 1]."""
    labels = two_local_labels(sites, ring)
    return Model(labels, rng.uniform(-1, 1, len(labels)))


def solvable_chain(sites: int, rng: np.random.Generator) -> Model:
    """A random XY chain in a Z field, with each spin's axes turned at random.

    The turning fills all coefficients, so nothing in the data betrays the free fermions. The
    ranges give a field and a bond the mean squared norm that they have in `random_chain`.
    """
    from scipy.spatial.transform import Rotation

    fields, bonds = np.zeros((sites, 3)), np.zeros((sites - 1, 3, 3))
    fields[:, 2] = rng.uniform(-1, 1, sites) * np.sqrt(3)
    bonds[:, :2, :2] = rng.uniform(-1, 1, (sites - 1, 2, 2)) * 3 / 2
    axes = Rotation.from_quat(rng.normal(size=(sites, 4))).as_matrix()

    def turned(values: Floats) -> Floats:
        on_sites = axes @ values[: 3 * sites].reshape(-1, 3, 1)
        on_bonds = axes[:-1] @ values[3 * sites :].reshape(-1, 3, 3) @ axes[1:].swapaxes(1, 2)
        return np.concatenate([on_sites.ravel(), on_bonds.ravel()])

    free = np.concatenate([fields.ravel(), bonds.ravel()])
    return Model(two_local_labels(sites), turned(free), (free, turned))
