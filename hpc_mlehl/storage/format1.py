"""The migration from format 1, which kept one record of the same fields for every method."""

from typing import Any

from hpc_mlehl.arrays import Tensor


def migrated_state(
    old: dict[str, Any], settings: dict[str, Any], datasets: dict[str, Tensor]
) -> dict[str, Any]:
    """The document that format 2 has for the state whose `state/scalars` are `old`."""

    def arrays(*names: str) -> dict[str, Any]:
        return {name: {"array": f"state/{name}"} for name in names}

    def sequence(name: str) -> list[dict[str, str]]:
        count = sum(path.startswith(f"state/{name}/") for path in datasets)
        return [{"array": f"state/{name}/{k}"} for k in range(count)]

    def accuracy(fields: dict[str, Any]) -> dict[str, Any] | None:
        names = {"ground": ("temperature", "threshold"), "patch": ("cutoff", "level", "threshold")}
        which = "ground" if settings["state"] == "ground" else "patch"
        own = {"kind": f"{which} accuracy", **{name: fields[name] for name in names[which]}}
        return None if settings["method"] == "cm" else own

    state = {name: old[name] for name in ("iteration", "status", "cause")} | arrays("trial", "best")
    state["progress"] = {"kind": "progress", "symptoms": old["progress"].pop("runaway")}
    state["progress"] |= old["progress"]
    for name in ("best_report", "last_report"):
        if report := old[name]:
            errors, its_accuracy = report["errors"], accuracy(report["accuracy"])
            state[name] = report | {"kind": "report", "accuracy": its_accuracy}
            state[name]["errors"] = {"kind": "error budget", **errors}
    if settings["method"] == "cm":
        return state | {"kind": "correlation matrix"}

    state["accuracy"] = accuracy(old["accuracy"])
    rule = arrays("gradient") | {name: sequence(name) for name in ("steps", "gradient_changes")}
    if settings["state"] == "ground":
        rule |= {"damping": old["stride"], "objectives": old["objectives"], **arrays("anchor")}
        newton = {"kind": "levenberg-marquardt", **rule}
        return state | {"kind": "ground", "newton": newton, "warm_start": sequence("warm_start")}
    if settings["method"] == "newton":
        rule |= {"kind": "newton", "trust_radius": old["stride"], "shortfall": old["softness"]}
    else:
        rule = {"kind": "descent", "learning_rate": old["stride"], "direction": rule["gradient"]}
    state |= arrays("best_means", "anchor", "anchor_means")
    return state | {"kind": "gibbs", "rule": rule, "prior": old["prior"]}
