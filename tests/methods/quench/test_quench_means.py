"""Each way to evaluate a quench: its means, the errors that it owns up to, and its slopes."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from dense_dynamics import ising_x, uniform
from solved_quenches import RandomChain, fermion_means, vector_means

from hpc_mlehl import measurements_from_means
from hpc_mlehl.methods.gauss_newton.joint import JointFit
from hpc_mlehl.methods.quench.state import QuenchAccuracy
from hpc_mlehl.model.refining import evaluated_within
from hpc_mlehl.parallel.team import Team
from hpc_mlehl.runs.experiment_sources import prepared_experiment
from hpc_mlehl.runs.request import requested

RAMP = {"times": [0, 0.3, 0.8], "values": [0.2, 1.5, 0.7]}
FERMIONS = ("Z", "XX", "XY", "YX")
NARROW_SEAMS = 1000  # what lies just past a small margin is so much further off than the core


class Evaluator:
    """Of an experiment with these true parameters, at each (start, time)."""

    def __init__(self, experiment, truth, labels, quenches, controls=None, **options):
        unknown = measurements_from_means(labels, np.zeros(len(labels)))
        sets = [
            {"file": unknown, "initial": start, "time": time, "controls": controls or {}}
            for start, time in quenches
        ]
        written, settings = requested(experiment | {"data": sets}, options)
        self.fit = JointFit(Team(), *prepared_experiment(written, settings), settings)
        self.point = np.array([truth[name] for name in self.fit.parameters.names])
        (self.trunk,), (self.first,) = self.fit.trunks, self.fit.first_accuracies
        # The fit sorts the means, and only its differences from the data are in their order.
        places = -self.fit.branches[0].weighing.differences(np.arange(len(labels)) / len(labels))
        self.rows = np.rint(len(labels) * places).astype(int)

    def at(self, accuracy):
        """The means and their estimated errors, each as (data set, label)."""
        found = self.fit.evaluated(self.point, [accuracy])
        each = [[own.means[self.rows], own.total_error[self.rows]] for own in found]
        return np.swapaxes(each, 0, 1)

    def layout(self, accuracy):
        return self.trunk.model.layout(accuracy)


def of_chain(chain, labels, quenches, controls=None, factors=None, **options):
    experiment = chain.experiment([], **factors or {})
    return Evaluator(experiment, chain.truth, labels, quenches, controls, **options)


def covered(evaluator, accuracy, exact, caution=20):
    """The true error, which the estimate must neither hide nor blow up."""
    means, errors = evaluator.at(accuracy)
    true, estimated = (np.sqrt(np.mean(own**2)) for own in (means - exact, errors))
    assert true / 3 < estimated < caution * true
    return true


def on_x(shape):
    """A factor on the fields in X, as a function of the ramp."""
    return lambda label, t: shape(np.interp(t, *RAMP.values())) if label[:-1] == "X" else 1.0


@pytest.mark.parametrize(
    ("formula", "shape"),
    [
        ("g", lambda g: g),
        ("(g**3 - g / 2)", lambda g: g**3 - g / 2),
        ("cos(4 * g)", lambda g: np.cos(4 * g)),
        ("1 / g", lambda g: 1 / g),
    ],
)
def test_a_state_vector_follows_any_formula_of_a_ramp(formula, shape):
    chain, quenches = RandomChain(3, "X", "Y", "ZZ"), [("0+l", 0.8), ("0+l", 0.2), ("1-r", 0.5)]
    labels = chain.labels("X", "Y", "Z", "XIZ")
    own = of_chain(chain, labels, quenches, {"g": RAMP}, {"X": formula})
    exact = [vector_means(chain.terms, *quench, labels, on_x(shape)) for quench in quenches]
    assert own.layout(own.first) == {"engine": "exact"}
    assert covered(own, replace(own.first, step_error=1e-4), exact) < 1e-4
    assert own.at(replace(own.first, step_error=1e-9))[0] == pytest.approx(
        np.array(exact), abs=1e-6
    )


@pytest.mark.parametrize("ring", [False, True], ids=["chain", "ring"])
def test_windows_close_in_on_free_fermions(ring):
    chain = RandomChain(24, "Z", "XX", "YY", ring=ring)
    labels, quenches = chain.labels(*FERMIONS), [("011" * 8, 0.5), ("1" + "0" * 23, 0.6)]
    own = of_chain(chain, labels, quenches)
    exact = [fermion_means(chain.terms, *quench, labels) for quench in quenches]
    assert own.layout(own.first)["engine"] == "windows"
    coarse, fine = (covered(own, QuenchAccuracy("pieces", 1e-6, 0.03, k), exact) for k in (3, 6))
    assert fine < min(coarse / 30, 1e-4)
    assert covered(own, QuenchAccuracy("pieces", 0.3, 0.03, 6), exact) > 30 * fine


def test_windows_follow_a_ramp_and_give_pairs_that_none_of_them_holds():
    chain, start = RandomChain(10, "X", "Z", "ZZ", "XY"), "+0r1-l0+1r"
    labels = [*chain.labels("X", "Z", "YZ"), "Z0 X9", "Y2 Z8", "X3 X5"]
    own = of_chain(chain, labels, [(start, 0.5)], {"g": RAMP}, {"X": "g"}, engine="clusters")
    exact = vector_means(chain.terms, start, 0.5, labels, on_x(lambda g: g))
    assert covered(own, QuenchAccuracy("pieces", 1e-6, 0.03, 4), exact) < 1e-3


def square(rows, columns, **fields):
    terms = [{"operator": "Zi Zj", "coefficient": "J"}]
    terms += [{"operator": f"{a}i", "coefficient": value} for a, value in fields.items()]
    sites = rows * columns
    bonds = [(k, k + 1) for k in range(sites) if (k + 1) % columns]
    bonds += [(k, k + columns) for k in range(sites - columns)]
    terms[0]["on"] = bonds
    return {"lattice": f"chain:{sites}", "parameters": {"J": 0}, "terms": terms}, bonds


def test_clusters_close_in_on_the_state_vector_of_a_lattice():
    (experiment, bonds), start = square(3, 4, X=0.8, Z=0.3), "+0r1-l0+1r+-"
    terms = {f"Z{a} Z{b}": 0.7 for a, b in bonds}
    terms |= {f"{a}{k}": value for a, value in [("X", 0.8), ("Z", 0.3)] for k in range(12)}
    labels = [*terms, *(f"Y{k}" for k in range(12))]
    own = Evaluator(experiment, {"J": 0.7}, labels, [(start, 0.4)], engine="clusters")
    exact = vector_means(terms, start, 0.4, labels)
    assert own.layout(own.first)["engine"] == "clusters"
    coarse, fine = (covered(own, QuenchAccuracy("pieces", 1e-6, 0.03, k), exact) for k in (3, 5))
    assert fine < min(coarse / 5, 1e-3)


def test_clusters_are_refined_to_the_closed_form_of_a_large_lattice():
    (experiment, bonds), labels = square(5, 5, Z=0.3), [f"X{k}" for k in range(25)]
    own = Evaluator(experiment, {"J": 0.7}, labels, [("+", 0.5)])
    exact = ising_x(0.5, 0.7, 0.3, np.bincount(np.ravel(bonds)))
    assert covered(own, own.first, exact) > 1e-3
    found = evaluated_within(own.trunk.model, own.trunk.theta(own.point), 1e-3)
    assert np.sort(found.means) == pytest.approx(np.sort(exact), abs=1e-3)


@pytest.mark.parametrize(
    ("chain", "margin", "size"),
    [
        (RandomChain(13, "Z", "XX", "YY", ring=True), 2, 13),
        (RandomChain(13, "Z", "XX", "XZX"), 2, 12),
    ],
    ids=["ring", "open chain of next-nearest terms"],
)
def test_patches_of_tebd_join_up_to_free_fermions(chain, margin, size):
    start = "011010011100101"[: chain.sites]
    labels, quenches = chain.labels(*FERMIONS), [(start, 0.3), (start, 0)]
    own = of_chain(chain, labels, quenches, cutoff=margin, patch_size=size)
    assert own.layout(own.first)["patches"] > 1
    exact = [fermion_means(chain.terms, *quench, labels) for quench in quenches]
    assert covered(own, own.first, exact, NARROW_SEAMS) < 3e-4


def test_patches_of_tebd_follow_a_ramp():
    chain, start = RandomChain(8, "X", "Y", "ZZ"), "+0r1-l0+"
    labels = chain.labels("X", "Z", "YZ")
    own = of_chain(chain, labels, [(start, 0.3)], {"g": RAMP}, {"X": "g"}, cutoff=1, patch_size=7)
    assert own.layout(own.first)["patches"] > 1
    exact = vector_means(chain.terms, start, 0.3, labels, on_x(lambda g: g))
    assert covered(own, own.first, exact, NARROW_SEAMS) < 5e-5


def test_tebd_follows_a_ramp_round_its_kink():
    chain = RandomChain(2, "X", "Y", "ZZ")
    labels = chain.labels("X", "Z", "YZ")
    own = of_chain(chain, labels, [("0r", 0.6)], {"g": RAMP}, {"X": "g**2"}, engine="tebd")
    exact = vector_means(chain.terms, "0r", 0.6, labels, on_x(np.square))
    assert covered(own, own.first, exact) < 1e-4


def test_tebd_owns_up_to_a_bond_that_is_too_small():
    chain, start = RandomChain(6, "Z", "XX", "YY"), "011010"
    labels = chain.labels(*FERMIONS)
    own = of_chain(chain, labels, [(start, 1.0)], engine="tebd", max_bond=3)
    assert covered(own, own.first, fermion_means(chain.terms, start, 1.0, labels)) > 1e-3


def differences(chain, means):
    """(label, parameter), of `means(terms)`."""
    each = (
        [chain.terms | {k: v + shift} for shift in (1e-5, -1e-5)] for k, v in chain.terms.items()
    )
    return np.array([(means(up) - means(down)) / 2e-5 for up, down in each]).T


def slopes_of(own, chain, accuracy):
    (found,) = own.trunk.slopes(own.point, own.trunk.model.for_slopes(accuracy))
    columns = [own.fit.parameters.names.index(name) for name in chain.names]
    return found.toarray()[own.rows][:, columns]


def test_the_slopes_of_a_ramped_state_vector():
    chain = RandomChain(3, "X", "ZZ")
    labels, factor = chain.labels("X", "Y", "Z", "XIZ"), on_x(np.cos)
    own = of_chain(chain, labels, [("0+l", 0.6)], {"g": RAMP}, {"X": "cos(g)"})
    expected = differences(chain, lambda terms: vector_means(terms, "0+l", 0.6, labels, factor))
    found = slopes_of(own, chain, replace(own.first, step_error=1e-6))
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("ring", [False, True], ids=["chain", "ring"])
def test_the_slopes_of_windows_are_as_fine_as_is_asked(ring):
    chain, start = RandomChain(24, "Z", "XX", ring=ring), "011" * 8
    labels = chain.labels(*FERMIONS)
    own = of_chain(chain, labels, [(start, 0.6)])
    expected = differences(chain, lambda terms: fermion_means(terms, start, 0.6, labels))
    for accuracy in (own.first, replace(own.first, slope_error=1e-3)):
        missed = np.linalg.norm(slopes_of(own, chain, accuracy) - expected)
        assert missed < 2 * accuracy.slope_error * np.linalg.norm(expected)


def test_late_slopes_come_from_larger_windows_and_stand_out_from_their_errors():
    """Small windows respond far more than the chain, and are no measure of what is good enough."""
    labels, start = reference.translates(24, "Z", "XY"), "10" * 12
    hopping = [{"operator": "Xi Xj + Yi Yj", "coefficient": "J"}]
    own = Evaluator({"parameters": {"J": 0}, "terms": hopping}, {"J": 0.3}, labels, [(start, 7)])
    up, down = (
        fermion_means(uniform(24, XX=value, YY=value), start, 7, labels)
        for value in (0.3 + 1e-5, 0.3 - 1e-5)
    )
    expected = (up - down) / 2e-5
    (found,) = own.trunk.slopes(own.point, own.trunk.model.for_slopes(own.first))
    missed = np.linalg.norm(found.toarray()[own.rows, 0] - expected)
    assert missed < 0.15 * np.linalg.norm(expected)
    assert own.trunk.model.roughness < 0.1


def test_the_slopes_of_distant_pairs_come_from_both_their_sites():
    chain, start = RandomChain(9, "X", "ZZ"), "+rl-+r+l-"
    labels = ["Z0 X8", "Y1 Y7", "X3 X5", "Y4"]
    own = of_chain(chain, labels, [(start, 0.4)], engine="clusters")
    expected = differences(chain, lambda terms: vector_means(terms, start, 0.4, labels))
    assert slopes_of(own, chain, own.first) == pytest.approx(expected, abs=0.02)


def test_tebd_gives_the_slopes_if_no_window_is_small_enough():
    labels, terms = [f"X{k}" for k in range(23)], [{"operator": "Zi Zj", "coefficient": "J"}]
    experiment = {"parameters": {"J": 0}, "terms": terms}
    own = Evaluator(experiment, {"J": 0.7}, labels, [("+", 0.3)], max_cluster=2)
    assert own.layout(own.first)["engine"] == "tebd"
    up, down = (ising_x(0.3, 0.7 + shift, 0, [1, *[2] * 21, 1]) for shift in (1e-5, -1e-5))
    (found,) = own.trunk.slopes(own.point, own.trunk.model.for_slopes(own.first))
    assert found.toarray()[own.rows, 0] == pytest.approx((up - down) / 2e-5, rel=0.03)
