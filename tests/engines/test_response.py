"""The linear response, and the preconditioner made from it."""

import numpy as np
import pytest
import reference
from scipy.sparse import eye_array
from systems import CHAINS, hamiltonian_of, solved

from hpc_mlehl.engines import exact
from hpc_mlehl.engines.response import whitener as response


def test_kubo_mori_is_the_derivative_of_the_means():
    terms = reference.random_chain(3, seed=5)
    hamiltonian, factors = hamiltonian_of(terms)

    def means(label, change):
        return reference.means(reference.gibbs({**terms, label: terms[label] + change}, 1), terms)

    slopes = [(means(label, 1e-5) - means(label, -1e-5)) / 2e-5 for label in terms]
    np.testing.assert_allclose(
        factors @ exact.kubo_mori(hamiltonian) @ factors.T, -np.array(slopes), atol=1e-9
    )


@pytest.mark.parametrize("name", CHAINS)
def test_the_preconditioner_inverts_the_covariance(name):
    hamiltonian = solved(name)[0]
    count, start = len(hamiltonian.strings), hamiltonian.strings.start
    bounds = [np.searchsorted(start, [site - 3, site, site + 1]) for site in np.unique(start)]
    whitener = response.purified_whitener(hamiltonian, eye_array(count, format="csr"), bounds, 3)
    product = whitener.respond(exact.kubo_mori(hamiltonian), whitened=0)
    eigenvalues = np.linalg.eigvals(product).real
    assert 0.85 < eigenvalues.min() <= eigenvalues.max() < 1.1
