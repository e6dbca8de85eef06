"""Pauli sums as TeNPy models."""

from tenpy.models.lattice import Chain
from tenpy.models.model import CouplingModel, MPOModel, NearestNeighborModel
from tenpy.networks.site import SpinHalfSite

from hpc_mlehl.operators.sparse import PauliSum

# Unsorted, the first state is spin up, as in the Pauli matrices.
SPIN = SpinHalfSite(conserve=None, sort_charge=False)
PAULI_NAMES = {"I": "Id", "X": "Sigmax", "Y": "Sigmay", "Z": "Sigmaz"}


class PauliModel(CouplingModel, MPOModel):  # type: ignore[misc]
    def __init__(self, hamiltonian: PauliSum) -> None:
        lattice = Chain(hamiltonian.sites, SPIN, bc="open", bc_MPS="finite")
        CouplingModel.__init__(self, lattice)
        for product, strength in zip(hamiltonian.products, hamiltonian.coefficients, strict=True):
            factors = sorted(zip(product[1], product[0], strict=True))
            sites = [site for site, _ in factors]
            names = [PAULI_NAMES[letter] for _, letter in factors]
            if len(sites) == 1:
                self.add_onsite_term(strength, sites[0], names[0])
            elif len(sites) == 2:
                self.add_coupling_term(strength, *sites, *names)
            elif sites:
                self.add_multi_coupling_term(strength, sites, names, ["Id"] * (len(sites) - 1))
        MPOModel.__init__(self, lattice, self.calc_H_MPO())


class NeighbourPauliModel(PauliModel, NearestNeighborModel):  # type: ignore[misc]
    def __init__(self, hamiltonian: PauliSum) -> None:
        PauliModel.__init__(self, hamiltonian)
        NearestNeighborModel.__init__(self, self.lat, self.calc_H_bond())


def model_of(hamiltonian: PauliSum) -> PauliModel:
    near = all(max(sites) - min(sites) <= 1 for _, sites in hamiltonian.products if sites)
    return (NeighbourPauliModel if near and hamiltonian.sites > 1 else PauliModel)(hamiltonian)
