"""The `exact` engine: Gibbs means and their response from the full `GibbsSpectrum` of βH."""

import numpy as np

from hpc_mlehl.arrays import Floats, Ints
from hpc_mlehl.engines.dense.observables import Observables
from hpc_mlehl.engines.spectrum import GibbsSpectrum
from hpc_mlehl.engines.thermal import Expectations, Hamiltonian, Precision
from hpc_mlehl.interruption import poll
from hpc_mlehl.operators.masks import PauliMasks


def expectations(hamiltonian: Hamiltonian, _: Precision | None = None) -> Expectations:
    """tr(ρP) for each of the Hamiltonian's strings."""
    masks, spectrum = _solved(hamiltonian)
    return Expectations.exact(masks.traces(spectrum.density_matrix()))


def moments(hamiltonian: Hamiltonian, columns: Ints | slice = slice(None)) -> Floats:
    """As `response.moments.string_moments`, or some `columns`. Far cheaper than `kubo_mori`."""
    masks, spectrum = _solved(hamiltonian)
    root = spectrum.density_matrix(0.5).astype(complex)
    targets, phases = masks.signed_permutations()
    count = len(targets)
    grams, means = np.zeros((2, count, len(targets[columns]))), np.zeros(count)
    for row, own in enumerate(root):
        poll()
        left, right = phases[:, row, None].conj() * root[targets[:, row]], phases * own[targets]
        means += (left @ own.conj()).real
        for gram, part in zip(grams, (left + right, left - right), strict=True):
            gram += part.view(float) @ part[columns].view(float).T / 4
    grams[0] -= np.outer(means, means[columns])
    return grams


def kubo_mori(hamiltonian: Hamiltonian) -> Floats:
    """−∂⟨P⟩/∂c, of shape (string, string)."""
    return Observables.of_strings(_masks(hamiltonian)).kubo_mori(hamiltonian.coefficients)


def _masks(hamiltonian: Hamiltonian) -> PauliMasks:
    return PauliMasks.of_letters(hamiltonian.strings.letters_on(np.arange(hamiltonian.sites)))


def _solved(hamiltonian: Hamiltonian) -> tuple[PauliMasks, GibbsSpectrum]:
    masks = _masks(hamiltonian)
    return masks, GibbsSpectrum.of(masks.dense_sum(hamiltonian.coefficients))
