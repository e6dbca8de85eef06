"""Tables hold every number as Python itself writes it."""

import numpy as np

from hpc_mlehl.storage.tables import lines_of


def test_numbers_of_every_size_are_written_as_by_repr():
    rng = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-20, 21)
    numbers = np.concatenate(
        [
            rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 19, 20_000),
            rng.integers(0, 2**63, 5000).view(float),
            np.round(rng.normal(size=500), 2),
            *(np.nextafter(powers, towards) for towards in (0, powers, np.inf)),
            2.0 ** np.arange(-20, 60),
            [0.0, -0.0, np.inf, -np.inf, np.nan],
        ]
    )
    assert list(lines_of([numbers])) == [repr(number) for number in numbers.tolist()]
    assert list(lines_of([np.arange(2), ["a", "b,c"]])) == ["0,a", '1,"b,c"']
    assert not list(lines_of([np.zeros(0)]))
