"""The task of fitting a Gibbs state, in terms of θ, however the system is then cut up."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpc_mlehl.arrays import Floats
from hpc_mlehl.methods.state import Report
from hpc_mlehl.methods.task import Task
from hpc_mlehl.model.basis import Basis
from hpc_mlehl.model.data_set import DataSet
from hpc_mlehl.model.likelihood import Likelihood
from hpc_mlehl.model.prior import Prior
from hpc_mlehl.model.unknowns import Unknowns


@dataclass(frozen=True, kw_only=True)
class GibbsTask(Task):
    data_set: DataSet
    prior: Prior
    without_prior: Unknowns
    tilt: Floats | None = None  # the other segments' pull on θ, taken off the gradient

    @classmethod
    def formulated(cls, task: Task) -> Self:
        data_set = DataSet.of(task.data, task.ansatz, task.ties)
        prior = Prior.of(task.options.prior, data_set.noisy)
        unknowns = Unknowns.of(data_set.basis, task.ties.jacobian())
        return cls(**vars(task), data_set=data_set, prior=prior, without_prior=unknowns)

    def in_segment(self, core: range, common_width: float | None) -> Self:
        prior = self.prior if common_width is None else Prior(common_width=common_width)
        return replace(self, data_set=replace(self.data_set, core=core), prior=prior)

    def tilted(self, tilt: Floats) -> Self:
        """The means then no longer match, even if each has a coefficient."""
        basis = replace(self.basis, saturated=False)
        data_set = replace(self.data_set, basis=basis)
        unknowns = replace(self.without_prior, basis=basis)
        return replace(self, data_set=data_set, without_prior=unknowns, tilt=tilt)

    @property
    def basis(self) -> Basis:
        return self.data_set.basis

    @property
    def likelihood(self) -> Likelihood:
        return self.data_set.likelihood

    @property
    def noisy(self) -> bool:
        return self.data_set.noisy

    @property
    def projecting(self) -> bool:
        """Whether the terms' means are matched, in place of maximising the likelihood."""
        return self.options.objective == "auto" and not self.noisy

    def matches_all_means(self, estimated: float | None) -> bool:
        """Whether the optimum does, given any `estimated` width of the prior."""
        return self.basis.saturated and self.prior.describe(estimated) is None

    def unknowns(self, estimated: float | None) -> Unknowns:
        """Under the user's prior, or else under one of the `estimated` width in θ."""
        if self.matches_all_means(estimated):
            return self.without_prior.all_free()
        widths: Floats | float | None = estimated or self.prior.common_width
        if self.prior.width is not None:
            parameters = np.full(self.ties.count, self.prior.width * self.options.beta_or_one)
            widths = self.basis.theta(self.ties.coefficients(parameters)) + ~self.basis.is_term
        if widths is None:
            return self.without_prior
        return self.without_prior.under_prior(widths, self.likelihood.mean_shots)

    def describe(self, report: Report[Any] | None, estimated: float | None) -> dict[str, Any]:
        """The summary's entries on the objective and the prior."""
        by_moments = self.projecting and not self.basis.saturated
        return {
            "negative_log_likelihood": report and self.likelihood.minimum + report.relative_entropy,
            "objective": "moments" if by_moments else "likelihood",
            "prior": self.prior.describe(estimated),
        }
