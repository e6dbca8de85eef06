"""The record of the iterations."""

from hpc_mlehl.runs import history


def test_the_history_stops_growing():
    rows = {}
    for iteration in range(9000):
        rows = history.appended(rows, {"iteration": iteration})
        assert len(rows["iteration"]) <= 1025
    assert rows["iteration"][[0, 1, -1]].tolist() == [0, 16, 8999]
