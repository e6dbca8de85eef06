"""The method of quenches. It has forward models only, so every fit of one is an experiment."""

from hpc_mlehl.experiments.description import QUENCH
from hpc_mlehl.methods.method import Method


class Quenches(Method):
    states = (QUENCH,)
