"""The update rules, by the name of --method."""

from typing import Any

from hpc_mlehl.methods.patches.rules import descent, newton
from hpc_mlehl.methods.patches.rules.rule import Rule

RULES: dict[str, type[Rule[Any]]] = {
    "newton": newton.Newton,
    "qlg": descent.LikelihoodGradient,
    "qlg-plain": descent.PlainLikelihoodGradient,
    "gd": descent.GradientDescent,
}
