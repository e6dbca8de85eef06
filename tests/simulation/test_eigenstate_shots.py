"""Raw shots from eigenstates, in chosen bases."""

import csv
from functools import reduce

import numpy as np
import pytest
import reference
import support

SITES, SHOTS = 5, 100000


def uniform(**couplings):
    return {
        label: value
        for pattern, value in couplings.items()
        for label in reference.translates(SITES, pattern)
    }


CASES = {
    "no symmetry": (reference.random_chain(SITES, 1), "lanczos"),
    "parity along X": (uniform(ZZ=1, X=0.8, YZ=0.3), "lanczos"),
    "parity along Y": (uniform(XX=1, Y=0.8, ZX=0.3), "lanczos"),
    "halves under a spin flip": (uniform(XXXX=0.4, XX=0.7, ZZ=1, YY=-0.2, XYZ=0.5), "lanczos"),
    "a doublet": (uniform(XX=1, YY=1, ZZ=1), "lanczos"),
    "a multiplet": (uniform(XX=-1, YY=-1, ZZ=-1), "lanczos"),
    "matrix products": (uniform(ZZ=1, X=0.8, Y=0.4, Z=0.3, XY=0.5), "dmrg"),
}


@pytest.mark.parametrize("name", CASES)
def test_shots_follow_the_ground_space(tmp_path, name):
    terms, engine = CASES[name]
    table = support.write_table(
        tmp_path / "h.csv", operator=[*terms], coefficient=[*terms.values()]
    )
    asked = ["--state", "ground", "--engine", engine, "--shots", SHOTS, "--bases", "Z,xy,YZX"]
    case = support.simulated(tmp_path / "case", "--coefficients", table, *asked)
    found = {basis: np.zeros(2**SITES) for basis in ("ZZZZZ", "XYXYX", "YZXYZ")}
    with (case / "measurements.csv").open() as file:
        for row in csv.DictReader(file):
            found[row["basis"]][int(row["bitstring"], 2)] = int(row["count"]) / SHOTS
    energies, vectors = np.linalg.eigh(reference.hamiltonian(terms))
    lowest = vectors[:, energies < energies[0] + 1e-9]
    for basis, shares in found.items():
        kets = reduce(np.kron, [np.linalg.eigh(-reference.SIGMA[letter])[1] for letter in basis])
        chances = (abs(kets.conj().T @ lowest) ** 2).mean(axis=1)
        assert (abs(shares - chances) <= 4.5 * np.sqrt(chances / SHOTS)).all()
