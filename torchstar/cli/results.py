"""A result as JSON keys and as tables."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchstar.cli.output import print_table, say, tell
from torchstar.limits import MAX_CASCADED_ELEMENTS
from torchstar.solver.parts import OBJECTIVES

if TYPE_CHECKING:
    from torchstar.optimizers.solution import Evaluation
    from torchstar.sources.source import Source

Rows = list[tuple[str, str]]
_MISMATCH = 0.5  # bit/s/Hz
_EVALUATION = (
    "sinr", "rate", "simulated_rate", "simulated_rate_error", "simulated_rate_p5", "time_share",
    "user_rates", "user_rates_p5", "power_shares",
)  # fmt: skip


def numbers(result: object, *names: str) -> dict[str, Any]:
    values = {name: getattr(result, name) for name in names}
    return {name: None if value is None else value.tolist() for name, value in values.items()}


def record_of(result: "Evaluation", source: "Source", settings: dict[str, Any]) -> dict[str, Any]:
    """What `solve` and `evaluate` both print. `settings` has the options as they were settled."""
    from torchstar.solver.options import SIMULATION_SAMPLES
    from torchstar.solver.simulation import scoring_count
    from torchstar.sources.links import LinkSet, snapshots_of

    record = numbers(result, *_EVALUATION)
    if isinstance(shares := record["time_share"], list):
        record["time_share"] = sum(shares) / len(shares)
    samples = settings["samples"] or SIMULATION_SAMPLES * OBJECTIVES[settings["objective"]].drawn
    record |= {name: settings[name] for name in ("objective", "utility", "precoder")}
    record |= sizes_of(source, settings["holdout"] or 0)
    if isinstance(source, LinkSet):
        scored = snapshots_of(source, slice(-record["held_out"], None))
        samples = (
            source.snapshots if settings.get("instantaneous") else scoring_count(scored, samples)
        )
    return record | {"samples": samples}


def sizes_of(source: "Source", holdout: float) -> dict[str, Any]:
    """How a source was read."""
    from torchstar.sources.links import LinkSet, held_out

    sizes = {name: getattr(source, name) for name in ("antennas", "elements", "users")}
    if isinstance(source, LinkSet):
        sizes |= {"snapshots": source.snapshots, "held_out": held_out(source.snapshots, holdout)}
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
    listed = [f"{key} {value}" for key, value in (record.get("variables") or {}).items()]
    for first in range(0, len(listed), 4):
        rows.append(("" if first else "variables used", ", ".join(listed[first : first + 4])))
    return rows


def _shown(rate: float) -> str:
    return f"{rate:.3f}" if not 0 < rate < 1e-3 else f"{rate:.2e}"


def rate_rows(record: dict[str, Any]) -> Rows:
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
        error, draws = (
            record["simulated_rate_error"],
            "snapshots" if record.get("snapshots", 0) > 1 else "draws",
        )
        if error is None:
            rows.append((f"delivered {rate}", f"{_shown(mean)} bit/s/Hz"))
        else:
            spread = f"± {_shown(error)} bit/s/Hz (standard error, {record['samples']} {draws})"
            rows.append((f"delivered {rate}", f"{_shown(mean)} {spread}"))
            rows.append(("5th percentile", f"{_shown(record['simulated_rate_p5'])} bit/s/Hz"))
    if record.get("time_share") is not None:
        rows.append(("time for transmission", f"{record['time_share']:.1%}"))
    return rows


def print_users(source: "Source", record: dict[str, Any]) -> None:
    from torchstar.scenario.schema import SIDES
    from torchstar.sources.source import user_name

    simulated, rows = record["power_shares"] is not None, []
    for index, (side, rate) in enumerate(
        zip(source.side.tolist(), record["user_rates"], strict=True)
    ):
        row = [user_name(index), SIDES[side], _shown(rate) if rate else "unserved"]
        if simulated:
            row += [_shown(record["user_rates_p5"][index]), f"{record['power_shares'][index]:.1%}"]
        rows.append(row)
    columns = ["mean rate", "5th percentile", "share of power"] if simulated else ["predicted rate"]
    say("")
    print_table(["", "side", *columns], rows)


def print_notes(record: dict[str, Any]) -> None:
    if record["users"] > record["antennas"]:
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
    from torchstar.io.tensorboard import log_run

    objective = OBJECTIVES.get(record.get("objective", ""))
    predicted = record["rate"] if objective and not objective.drawn else None
    delivered = record["simulated_rate"] if objective else record["rate"]
    log_run(logdir, name, record | {"predicted_rate": predicted, "delivered_rate": delivered})
