"""Simulated raw shots."""

import numpy as np
import reference
import support


def test_simulated_shots_follow_the_born_rule(tmp_path):
    case = support.simulated(tmp_path, "--sites", 3, "--beta", 2, "--shots", 200000, "--raw")
    terms = dict(zip(reference.random_chain(3, 0), support.column(case / "truth.csv"), strict=True))
    rho, deviations = reference.gibbs(terms, 2), []
    for line in (case / "measurements.csv").read_text().splitlines()[1:]:
        basis, bits, count = line.split(",")
        projector = np.eye(8)
        for site, (letter, bit) in enumerate(zip(basis, bits, strict=True)):
            projector = (
                projector
                @ (np.eye(8) + (-1) ** int(bit) * reference.matrix(f"{letter}{site}", 3))
                / 2
            )
        expected = 200000 * np.trace(rho @ projector).real
        deviations.append((int(count) - expected) / np.sqrt(expected))
    assert len(deviations) == 72
    assert np.std(deviations) < 1.2
