"""What a method is asked to fit."""

from dataclasses import dataclass

from hpc_mlehl.errors import InputError
from hpc_mlehl.measurements.data import Ansatz, Measurements, Terms
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.model.parameters import Parametrisation, Ties


@dataclass(frozen=True)
class Task:
    measurements: tuple[Measurements, ...]  # one for each data set
    ansatz: Ansatz | None  # None if the terms are just the measured operators, and free
    parametrisation: Parametrisation
    options: FitOptions
    fixed: int | None = None  # the term that --fix names

    @staticmethod
    def of(
        data: Measurements, ansatz: Ansatz | None, options: FitOptions, fixed: int | None = None
    ) -> "Task":
        return Task((data,), ansatz, Ties.of(ansatz or data), options, fixed)

    @property
    def terms(self) -> Terms:
        return self.ansatz or self.data

    @property
    def data(self) -> Measurements:
        """For a method that fits one data set only."""
        if len(self.measurements) > 1:
            raise InputError(f"this method fits one data set, not {len(self.measurements)}")
        return self.measurements[0]

    @property
    def ties(self) -> Ties:
        """For a method that takes no other parametrisation."""
        if not isinstance(self.parametrisation, Ties):
            raise InputError("this method takes only coefficients that are free or tied")
        return self.parametrisation
