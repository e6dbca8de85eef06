"""State vectors under Pauli rotations: the kernel, its twin, and the two splittings."""

from functools import reduce

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from solved_quenches import RandomChain, vector_means
from test_kernels import in_both, needs_kernels

from hpc_mlehl.engines.evolution.course import Course
from hpc_mlehl.engines.evolution.product_states import KETS, repeated
from hpc_mlehl.engines.evolution.rotations import (
    Circuit,
    evolved_means,
    evolved_states,
    sweep_order,
)
from hpc_mlehl.engines.evolution.splitting import sweeps_for
from hpc_mlehl.operators.masks import PauliMasks

CHAIN, START = RandomChain(3, "X", "Z", "XY", "ZZ", "YXZ"), "+r1"
SEEN = CHAIN.labels("X", "Y", "Z", "ZX")


def masks_of(labels, sites):
    letters = np.zeros((len(labels), sites), int)
    for row, label in zip(letters, labels, strict=True):
        for word in label.split():
            row[int(word[1:])] = "IXYZ".index(word[0])
    return PauliMasks.of_letters(letters)


def circuit_of(labels, sites, sweeps):
    """With the order in which it takes the labels."""
    masks = masks_of(labels, sites)
    order, phased = sweep_order(masks.x, masks.z)
    return Circuit(masks_of([labels[k] for k in order], sites), phased, sweeps), order


def random_labels(rng, sites, count):
    """Of 1 to 4 letters, and some ZZ, which the kernel takes in a way of their own."""
    widths = rng.integers(1, min(sites, 4) + 1, count)
    words = [rng.choice(list("XYZ"), width) for width in widths] + ["ZZ"] * min(sites - 1, 3)
    places = [np.sort(rng.permutation(sites)[: len(own)]) for own in words]
    return sorted({" ".join(map("{}{}".format, *own)) for own in zip(words, places, strict=True)})


@needs_kernels
@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(1, 7),
    st.integers(1, 9),
    st.integers(0, 2),
    st.sampled_from([0.3, 1e-3]),
)
def test_both_evolve_and_measure_alike(seed, sites, copies, degree, error):
    rng, course = np.random.default_rng(seed), Course((0, 0.2, 0.5), degree) if degree else Course()
    labels, seen = (random_labels(rng, sites, rng.integers(1, 16)) for _ in range(2))
    circuit, _ = circuit_of(labels, sites, sweeps_for(course, np.array([0, 0.3, 0.5]), 2, error))
    values = rng.uniform(-3, 3, (copies, course.nodes, len(labels)))
    values *= rng.random(len(labels)) < 0.8
    kets = KETS[rng.integers(6, size=(copies, sites))]
    compiled, plain = in_both(lambda: evolved_states(circuit, values, kets))
    np.testing.assert_allclose(compiled, plain, rtol=0, atol=1e-12)
    matrices = np.array([reference.matrix(label, sites) for label in seen])
    expected = np.einsum("cta,sab,ctb->cts", plain.conj(), matrices, plain).real
    for found in in_both(lambda: evolved_means(circuit, values, kets, masks_of(seen, sites))):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@needs_kernels
def test_both_evolve_a_state_that_outgrows_the_cache_alike():
    rng, sites = np.random.default_rng(1), 14
    labels = random_labels(rng, sites, 30)
    circuit, _ = circuit_of(labels, sites, sweeps_for(Course(), np.array([0.3]), 1, 0.3))
    values, kets = rng.normal(size=(2, 1, len(labels))), KETS[rng.integers(6, size=(2, sites))]
    compiled, plain = in_both(lambda: evolved_states(circuit, values, kets))
    np.testing.assert_allclose(compiled, plain, rtol=0, atol=1e-13)
    assert abs(np.vdot(reduce(np.kron, kets[0]), plain[0, 0])) < 0.9


def pulse(label, time):
    """On the fields in X: with a kink, and a square."""
    return np.interp(time, [0, 0.4, 1], [0, 1.3, 0.5]) ** 2 if label[:-1] == "X" else 1.0


@pytest.mark.parametrize(("order", "error"), [(2, 0.01), (4, 1e-5)])
@pytest.mark.parametrize("course", [Course(), Course((0, 0.4, 1), 2)], ids=["steady", "ramp"])
def test_halving_the_steps_shows_the_order_of_the_splitting(course, order, error):
    factor = pulse if course.degree else lambda *_: 1.0
    times = np.arange(1, 11) / 10 if order == 2 else np.array([0.25, 1])  # short steps are Strang's
    nodes = course.node_times if course.degree else [0]
    values = np.array([[v * factor(k, t) for k, v in CHAIN.terms.items()] for t in nodes])
    exact, misses = vector_means(CHAIN.terms, START, 1, SEEN, factor), []
    for halved in (False, True):
        sweeps = sweeps_for(course, times, 2.0, error, halved)
        circuit, sorting = circuit_of(list(CHAIN.terms), 3, sweeps)
        kets = KETS[repeated(START, 3)][None]
        found = evolved_means(circuit, values[None][..., sorting], kets, masks_of(SEEN, 3))
        misses.append(np.sqrt(np.mean((found[0, -1] - exact) ** 2)))
    assert np.log2(misses[0] / misses[1]) == pytest.approx(order, abs=0.25)
    assert misses[0] < 3 * error
    assert sweeps.gain * misses[1] < 1.1 * (misses[0] - misses[1])
