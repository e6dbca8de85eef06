"""The method of every experiment, whatever states its data sets are of."""

from typing import Any

from hpc_mlehl.methods.gauss_newton.apart import state  # noqa: F401 (named for the checkpoint)
from hpc_mlehl.methods.method import Method, Shortfall
from hpc_mlehl.methods.options import FitOptions
from hpc_mlehl.methods.patches.reasons import patch_reasons
from hpc_mlehl.methods.quench.reasons import quench_reasons


class GaussNewton(Method):
    states = ()

    def check(self, options: FitOptions) -> None:
        if options.method != "newton" or options.start == "random":
            raise ValueError(
                "formulas, held terms, joint fits and terms that were not measured are fitted by "
                "--method newton, from the parameters' starts; leave --method and --start out"
            )

    def allows_segments(self, options: FitOptions) -> bool:
        return True

    def reasons(self, short: Shortfall) -> dict[str, str]:
        entries = short.entries
        combinations = "; ".join(map(_in_words, entries.get("open", [])))
        rival = ", ".join(f"{k} = {v:.4g}" for k, v in entries.get("second_minimum", {}).items())
        cap = entries.get("clusters", {}).get("cap")
        return {
            **{
                cause: f"the {cause} error of {short.error(cause)}, cannot be lowered; raise --tol"
                for cause in short.report.errors
            },
            **super().reasons(short),
            **patch_reasons(short),
            "distant": "correlations reach further than any patch or cluster, which limits the "
            f"accuracy to {short.error('distant')}; raise --tol",
            "expansion": f"clusters of up to {cap} sites limit the accuracy to "
            f"{short.error('expansion')}; raise --max-cluster or --tol",
            "tail": f"couplings that span more than {entries.get('span')} sites are cut off, which "
            f"limits the accuracy to {short.error('tail')}; raise --tol",
            "segments": "the local parameters depend on each other past even the widest margin of "
            "a segment, so their errors are not known; raise --segment-size, or give it as none",
            **quench_reasons(short),
            "seams": "neighbouring segments disagree by more than --tol where they overlap, even "
            "with the widest margins; raise --segment-size or --tol",
            "response": "the model has no finite means or slopes here; try other starts",
            "open": f"the data leave open {combinations}. Hold a parameter of each, give it a "
            "prior, or measure more; the parameters that have a number are fitted",
            "misfit": "the closest fit from several starts misses the means by far more than noise "
            "or --tol explains: a term may be missing, or the fit rests in a false minimum",
            "ambiguous": f"a second minimum fits about as well, with {rival}. Choose one by a "
            "bound or a prior, or measure more",
            "unchecked": "no more was measured than is fitted, if means that a symmetry makes "
            "equal count once, so another Hamiltonian may have the same means; measure more, or "
            "hold a parameter",
        }

    def idle_ranks(self, entries: dict[str, Any], ranks: int) -> str | None:
        shares_slopes = "widest_term" not in entries  # as all but the patches do
        return None if shares_slopes else super().idle_ranks(entries, ranks)


def _in_words(combination: dict[str, Any]) -> str:
    if len(changes := combination["changes"]) == 1:
        return str(next(iter(changes)))
    ratio = " : ".join(f"{change:.3g}" for change in changes.values())
    others = f", with {combination['more']:,} more" if combination["more"] else ""
    return f"a joint change of {', '.join(changes)} in the ratio {ratio}{others}"
