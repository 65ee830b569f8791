"""A result as JSON keys and as tables."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchstar.cli.output import print_table, say, tell
from torchstar.limits import MAX_CASCADED_ELEMENTS
from torchstar.problem.options import OWN_BEAMS
from torchstar.problem.parts import OBJECTIVES, UTILITIES

if TYPE_CHECKING:
    from torch import Tensor

    from torchstar.problem.solution import Evaluation
    from torchstar.sources.source import Source

Rows = list[tuple[str, str]]
_MISMATCH = 0.5  # bit/s/Hz
_LISTED = 8  # numbers of a parameter that the table shows; JSON has all
_EVALUATION = (
    "sinr",
    "rate",
    "simulated_rate",
    "simulated_rate_error",
    "simulated_rate_p5",
    "time_share",
    "user_rates",
    "user_rates_p5",
    "power_shares",
    "net_rate",
    "pilots",
    "estimation_error_db",
    "outage",
    "outage_error",
    "value",
    "value_error",
    "undefined_draws",
    "drop_rates",
    "positions",
    "terms",
    "terms_error",
    "constraint_values",
    "constraint_errors",
    "constraint_failures",
    "infeasible",
    "snapshot_constraints",
    "surface_power_dbm",
    "gain_db",
    "binding_shares",
    "owner",
)


def numbers(result: object, *names: str) -> dict[str, Any]:
    values = {name: getattr(result, name) for name in names}
    return {name: None if value is None else value.tolist() for name, value in values.items()}


def plain_parameters(parameters: "dict[str, Tensor] | None") -> dict[str, Any] | None:
    """As lists. JSON has no complex numbers, so those come as their two parts."""
    return parameters and {
        name: {"real": each.real.tolist(), "imag": each.imag.tolist()}
        if each.is_complex()
        else each.tolist()
        for name, each in parameters.items()
    }


def record_of(result: "Evaluation", source: "Source", settings: dict[str, Any]) -> dict[str, Any]:
    """What `solve` and `evaluate` both print. `settings` has the options as they were settled."""
    record = numbers(result, *_EVALUATION, "dual_powers")
    record["powers"] = None if result.dual_powers is None else numbers(result, "powers")["powers"]
    if isinstance(shares := record["time_share"], list):
        record["time_share"] = sum(shares) / len(shares)
    record |= {name: settings[name] for name in ("objective", "utility", "precoder", "max_min")}
    record |= sizes_of(source, settings["holdout"] or 0) | {"outage_rate": settings["outage"]}
    if (pilots := source.pilots) is not None:
        record |= {
            "pilot_dbm": 30 + decibels(float(pilots.power)),
            "pilot_symbols": int(pilots.symbols),
        }
        record["coherence_symbols"] = int(pilots.coherence) if pilots.coherence.isfinite() else None
    scored = result.snapshot_values if result.snapshot_rates is None else result.snapshot_rates
    count = 0 if scored is None else len(scored)
    drops = settings["drops"]
    return record | {"samples": settings["samples"] if drops else count, "drops": drops}


def precoder_words(name: str) -> str:
    return "method's own beams" if name == OWN_BEAMS else f"{name} precoder"


def surface_words(settings: dict[str, Any]) -> str:
    if (settings["group_size"] or 1) > 1:
        reciprocal = "reciprocal " * settings["reciprocal"]
        return f"{settings['protocol']}, {reciprocal}groups of {settings['group_size']}"
    return settings["surface_model"] or settings["protocol"]


def scheme_words(record: dict[str, Any]) -> str:
    own = record["utility"] not in UTILITIES
    rule = f" ({record['max_min']})" * (record["utility"] == "max_min" and "pilot_dbm" in record)
    return record["utility"] + f"{rule}, {precoder_words(record['precoder'])}" * (not own)


def sizes_of(source: "Source", holdout: float) -> dict[str, Any]:
    """How a source was read."""
    from torchstar.sources.links import held_out

    sizes = {name: getattr(source, name) for name in ("antennas", "elements", "users")}
    if (count := source.snapshots) is not None:
        sizes |= {"snapshots": count, "held_out": held_out(count, holdout)}
        sizes |= {"subcarriers": source.subcarriers}
    return sizes | {"variables": source.origin.get("variables")}


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def source_rows(name: object, record: dict[str, Any]) -> Rows:
    letters = {"antennas": "M", "elements": "N", "users": "K"}
    sizes = ", ".join(
        f"{letter} = {record[key]}" for key, letter in letters.items() if key in record
    )
    rows = [("source", f"{name} ({sizes})")]
    if "snapshots" in record:
        kept = (
            f", of which the last {record['held_out']} are held out"
            if record.get("held_out")
            else ""
        )
        rows.append(("snapshots", f"{record['snapshots']}{kept}"))
    if record.get("subcarriers", 1) > 1:
        rows.append(("subcarriers", f"{record['subcarriers']}, all served by one surface"))
    if "pilot_dbm" in record:
        block = record["coherence_symbols"]
        each = f" in each {block}" if block else ""
        rows.append(("pilots", f"{record['pilots']} symbols{each}, at {record['pilot_dbm']:g} dBm"))
    listed = [f"{key} {value}" for key, value in (record.get("variables") or {}).items()]
    for first in range(0, len(listed), 4):
        rows.append(("" if first else "variables used", ", ".join(listed[first : first + 4])))
    return rows


def _shown(rate: float) -> str:
    return f"{rate:.3f}" if not 0 < rate < 1e-3 else f"{rate:.2e}"


def power_rows(record: dict[str, Any]) -> Rows:
    if (target := record["target_rate"]) is None:
        return []
    rows, lost, own = [], record["unreachable"], record["value"] is not None
    wanted = f"a value of {target:g}" if own else f"{target:g} bit/s/Hz"
    count, each = (
        (record["drops"], "drops") if record["drops"] else (record["samples"], "snapshots")
    )
    if math.isfinite(record["power_dbm"]):
        mean = "" if lost is None else f", the mean watts of the {'reachable ' * bool(lost)}{each}"
        error = "" if record["power_dbm_error"] is None else f" ± {record['power_dbm_error']:.2f}"
        kind = "" if OBJECTIVES[record["objective"]].drawn else "a predicted "
        level = f"{record['power_dbm']:.2f}{error} dBm"
        rows.append(("least power", f"{level} for {kind}{wanted}{mean}"))
    if lost:
        rows.append(("unreachable", f"{lost} of {count} {each}, scored at their ceilings"))
    elif record["ceiling_cause"]:
        best = f"value is {record['value']:.6g}" if own else f"rate is {_shown(record['rate'])}"
        rows.append(("unreachable", f"{wanted}; the best {best}"))
    return rows + [("cause", record["ceiling_cause"])] * bool(record["ceiling_cause"])


def _spread(record: dict[str, Any]) -> str:
    if record.get("drops"):
        return f"(standard error, {record['drops']} drops)"
    draws = "snapshots" if record.get("snapshots", 0) > 1 else "draws"
    return f"(standard error, {record['samples']} {draws})"


def _constraint_rows(record: dict[str, Any]) -> Rows:
    values, each, rows = (
        record.get("constraint_values") or [],
        record.get("snapshot_constraints"),
        [],
    )
    instances = f"of {len(each or ())} {'drops' if record.get('drops') else 'snapshots'}"
    for index, value in enumerate(values):
        failures, errors = record["constraint_failures"][index], record["constraint_errors"]
        shown = f"{value:.4g}" + (f" ± {errors[index]:.2g}" if errors and errors[index] else "")
        status = "NOT MET" if failures else "met"
        if each:
            status += f" in {failures or 'all'} {instances}; the least is"
        rows.append((f"constraint {index}", f"{status}{':' * (not each)} {shown}"))
    if each and record["infeasible"]:
        rows.append(
            ("infeasible", f"{record['infeasible']} {instances}, which are in the value too")
        )
    return rows


def _value_rows(record: dict[str, Any]) -> Rows:
    error, left_out = record["value_error"], record["undefined_draws"]
    spread = "" if error is None else f" ± {error:.2g} {_spread(record)}"
    rows = [("value", f"{record['value']:.6g}{spread}")]
    rows += [("left out", f"{left_out} draws, which gave NaN or infinity")] * bool(left_out)
    if 1 < len(terms := record.get("terms") or ()) <= _LISTED:
        rows.append(("terms", ", ".join(f"{each:.4g}" for each in terms)))
    rows += _constraint_rows(record)
    for name, values in (record.get("parameters") or {}).items():
        if isinstance(values, float) or (isinstance(values, list) and len(values) <= _LISTED):
            flat = [values] if isinstance(values, float) else values
            if all(isinstance(each, float) for each in flat):
                rows.append((name, ", ".join(f"{each:.4g}" for each in flat)))
    return rows


def rate_rows(record: dict[str, Any]) -> Rows:
    if record.get("value") is not None:
        return _value_rows(record)
    objective, rows = OBJECTIVES.get(record.get("objective", "")), []
    rate = "rate" if record["utility"] == "max_min" else "sum rate"
    if objective is None or not objective.drawn:
        kind = "" if objective is None else "predicted "
        if record["utility"] == "max_min":
            rows.append(
                (f"{kind}SINR", f"{record['sinr']:.6g} ({decibels(record['sinr']):.2f} dB)")
            )
        rows.append((f"{kind}{rate}", f"{_shown(record['rate'])} bit/s/Hz"))
    if (mean := record.get("simulated_rate")) is not None:
        error, name = record["simulated_rate_error"], f"delivered {rate}"
        name += " on estimates" * ("pilot_dbm" in record)
        if error is None:
            rows.append((name, f"{_shown(mean)} bit/s/Hz"))
        else:
            rows.append((name, f"{_shown(mean)} ± {_shown(error)} bit/s/Hz {_spread(record)}"))
            low = f"{_shown(record['simulated_rate_p5'])} bit/s/Hz"
            rows.append(("5th percentile", low + " (over the drops)" * bool(record.get("drops"))))
    if record.get("net_rate") is not None:
        rows.append(("net of the pilots", f"{_shown(record['net_rate'])} bit/s/Hz"))
    if record.get("time_share") is not None:
        rows.append(("time for transmission", f"{record['time_share']:.1%}"))
    return rows


def print_users(source: "Source", record: dict[str, Any]) -> None:
    from torchstar.scenario.schema import SIDES
    from torchstar.sources.source import user_name

    columns: dict[str, list[str]] = {}
    if (rates := record["user_rates"]) is not None:
        name = "predicted rate" if record["power_shares"] is None else "mean rate"
        columns[name] = [_shown(rate) if rate else "unserved" for rate in rates]
    if record["power_shares"] is not None:
        columns["5th percentile"] = [_shown(rate) for rate in record["user_rates_p5"]]
        columns["share of power"] = [f"{share:.1%}" for share in record["power_shares"]]
    if (shares := record["outage"]) is not None:
        errors = [f" ± {each:.1%}" for each in record["outage_error"] or ()] or [""] * len(shares)
        cells = [f"{share:.1%}{error}" for share, error in zip(shares, errors, strict=True)]
        columns[f"below {record['outage_rate']:g}"] = cells
    if record["estimation_error_db"] is not None:
        columns["estimation error"] = [f"{each:.1f} dB" for each in record["estimation_error_db"]]
    if columns:
        sides = source.receivers.of_users(source.side).tolist()
        names = ([user_name(index), SIDES[side]] for index, side in enumerate(sides))
        rows = (name + cells for name, *cells in zip(names, *columns.values(), strict=True))
        say("")
        print_table(["", "side", *columns], rows)


def print_notes(record: dict[str, Any]) -> None:
    shared = record.get("owner") and record["users"] > 1 and record["precoder"] != OWN_BEAMS
    if shared and record["utility"] == "max_min":
        tell("note", "users who are served together get one stream each; sum_rate gives more")
    if record["users"] > record["antennas"] and record["utility"] in UTILITIES:
        tell(
            "note",
            f"there are more users (K = {record['users']}) than antennas "
            f"(M = {record['antennas']}), "
            "so they cannot all be separated"
            + "; if that is not meant, transpose channels: it has a column a user"
            * ("elements" not in record),
        )
    excess = (
        0 if record.get("simulated_rate") is None else record["rate"] - record["simulated_rate"]
    )
    if abs(excess) > _MISMATCH:
        truer = record["objective"] == "gaussian" and record["elements"] <= MAX_CASCADED_ELEMENTS
        tell(
            "note",
            f"the predicted rate is {abs(excess):.2f} bit/s/Hz "
            f"{'above' if excess > 0 else 'below'} "
            "the delivered one; --objective delivered designs for what is delivered"
            + ", and --objective cascaded_corrected predicts it better"
            * truer,
        )


def log_record(logdir: Path | None, name: str, record: dict[str, Any]) -> None:
    """A result without a curve, as a row of TensorBoard's table."""
    if logdir is None:
        return
    from torchstar.io.atomic import dispensable
    from torchstar.io.tensorboard import log_run

    objective = OBJECTIVES.get(record.get("objective", ""))
    predicted = record["rate"] if objective and not objective.drawn else None
    delivered = record["simulated_rate"] if objective else record["rate"]
    with dispensable("the log"):
        log_run(logdir, name, record | {"predicted_rate": predicted, "delivered_rate": delivered})
