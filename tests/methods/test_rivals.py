import numpy as np
import reference
import support

from hpc_mlehl import learn, measurements_from_means, read_measurements
from hpc_mlehl.operators.families import patterns


def test_gradient_descent_steps_along_the_gradient_of_log_z(small):
    first = learn(small[0], 2.0, method="gd", rate=0.5, max_iterations=1).coefficients
    np.testing.assert_allclose(first, -0.5 * 2.0 * read_measurements(small[0]).means, atol=1e-14)
    result = learn(small[0], 1.0, method="gd", tol=1e-5)
    assert result.converged
    assert reference.distance(result.coefficients, small[1]) < 1e-5


def test_the_correlation_matrix_finds_the_direction_from_wider_operators(tmp_path):
    terms, labels = reference.random_chain(5, seed=0), reference.translates(5, *patterns(4))
    means = reference.means(reference.gibbs(terms, 1), labels)
    truth = support.write_table(
        tmp_path / "t.csv", operator=[*terms], coefficient=[*terms.values()]
    )
    result = learn(measurements_from_means(labels, means), method="cm", ansatz=truth, truth=truth)
    assert result.converged
    assert result.summary["delta_mu"] < 1e-11
    lacking = learn(measurements_from_means(labels, means), method="cm", ansatz=[*terms][1:])
    assert lacking.status == "stalled"
