"""An append-only record of finished work: a header line, then one JSON line for each task."""

import json
import os
from pathlib import Path
from typing import Any

from torchstar.errors import InputError, blaming
from torchstar.io.atomic import atomic_write, writing_to
from torchstar.io.fingerprint import obstacle
from torchstar.problem.options import Options

FORMAT_VERSION = 1
_AFRESH = "add --overwrite to start again, or choose another --out"


def _as_today(recorded: dict[str, Any], job: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases had fewer options, and wrote out the defaults that are now `auto`."""
    given = recorded["options"]
    options = {k: v for k, v in vars(Options()).items() if k in job["options"]} | given
    if "files" in recorded:
        return recorded | {"options": options}
    options["precoder"] = given.get("precoder", "optimal")
    defaults = {"precoder": "optimal", "objective": "auto" if "utility" in given else "gaussian"}
    for key, default in defaults.items():
        if (options[key], job["options"][key]) == (default, "auto"):
            options[key] = "auto"
    return recorded | {"options": options, "files": {}}


def _changes(recorded: dict[str, Any], job: dict[str, Any]) -> list[str]:
    changes = ["the source's contents differ"] * (recorded["source_sha256"] != job["source_sha256"])
    digests = recorded["files"]
    changes += [
        obstacle(name, now) or f"{name} has changed"
        for name, now in job["files"].items()
        if digests.get(name, now) != now
    ]
    for part, flag in (("options", "--"), ("overrides", "--set "), ("axes", "--vary ")):
        old, new = dict(recorded[part]), dict(job[part])
        found = [
            f"{flag}{key.replace('_', '-') if part == 'options' else key} was "
            f"{old.get(key, 'not given')} and is now {new.get(key, 'not given')}"
            for key in old | new
            if old.get(key) != new.get(key)
        ]
        changes += found or [f"the order of {flag}differs"] * (recorded[part] != job[part])
    old, new = recorded.get("curves", []), job["curves"]
    if len(old) != len(new):
        return [*changes, f"it has {len(old)} curves and this has {len(new)}"]
    for number, (was, now) in enumerate(zip(old, new, strict=True), 1):
        changes += [f"curve {number} was {was} and is now {now}"] * (was != now)
    return changes


def open_journal(path: Path, job: Any, overwrite: bool) -> tuple[list[dict[str, Any]], bool]:
    """The rows recorded so far for `job`, which is JSON, and whether an earlier release began them.

    If there is no journal, a new one is made. The caller holds its lock.
    """
    header = json.dumps({"format_version": FORMAT_VERSION, "job": job})
    if overwrite or not path.exists():
        with atomic_write(path) as file:
            file.write(header.encode() + b"\n")
    with writing_to(path), blaming(path):
        data = path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]  # A kill may have cut the last line short.
        try:
            first, *tasks = map(json.loads, whole.splitlines())
            if (version := first["format_version"]) != FORMAT_VERSION:
                raise InputError(f"format_version: {version} is too new; upgrade torchstar")
            changes = _changes(_as_today(first["job"], job), json.loads(header)["job"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"the journal is damaged; {_AFRESH}") from None
        if changes:
            raise InputError(
                f"it records a different sweep ({'; '.join(changes)}); repeat that command to "
                f"resume it, or {_AFRESH}"
            )
        os.truncate(path, len(whole))
    digests = first["job"].get("files")  # Release 0.3 has none of a checkpoint.
    inherited = digests is None or not job["files"].keys() <= digests.keys()
    return [row for rows in tasks for row in rows], inherited


def append_to_journal(path: Path, rows: list[dict[str, Any]]) -> None:
    with writing_to(path), path.open("ab") as file:
        file.write(json.dumps(rows).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())
