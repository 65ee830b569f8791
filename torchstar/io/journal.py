"""An append-only record of finished work: a header line, then one JSON line for each task."""

import json
import os
from pathlib import Path
from typing import Any

from torchstar.errors import InputError, blaming
from torchstar.io.atomic import atomic_write, writing_to

FORMAT_VERSION = 1


def open_journal(path: Path, job: Any) -> list[dict[str, Any]]:
    """The rows recorded so far for `job`, which is JSON; a new journal if there is none."""
    header = json.dumps({"format_version": FORMAT_VERSION, "job": job})
    if not path.exists():
        with atomic_write(path) as file:
            file.write(header.encode() + b"\n")
    with writing_to(path), blaming(path):
        data = path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]  # A kill may have cut the last line short.
        try:
            first, *tasks = map(json.loads, whole.splitlines())
            version, recorded = first["format_version"], first["job"]
        except (ValueError, KeyError, TypeError):
            raise InputError("the journal is damaged; remove it, or choose another --out") from None
        if version != FORMAT_VERSION:
            raise InputError(f"format_version: {version} is too new; upgrade torchstar")
        if recorded != json.loads(header)["job"]:
            raise InputError(
                "it records a sweep with another source, grid or options; "
                "repeat that command to resume it, or choose another --out"
            )
        os.truncate(path, len(whole))
    return [row for rows in tasks for row in rows]


def append_to_journal(path: Path, rows: list[dict[str, Any]]) -> None:
    with writing_to(path), path.open("ab") as file:
        file.write(json.dumps(rows).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())
