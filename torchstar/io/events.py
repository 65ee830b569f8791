"""TensorBoard's event files.

PyTorch's `SummaryWriter` writes in a thread, where a full disk prints a traceback that no caller
can catch. Here the caller writes.
"""

import itertools
import os
import re
import time
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchstar.io.atomic import PathLike, writable_folder, writing_to

_LONGEST_NAME = 200  # bytes
_UNFIT = r'[<>:"/\\|?*]|\.$' if os.name == "nt" else r"/|^\.(?=\.?$)"


def _folder_name(label: str) -> str:
    """A sign that would make a path of the label becomes its full-width form, which reads alike."""
    name = re.sub(_UNFIT, lambda sign: chr(ord(sign[0]) + 0xFEE0), re.sub(r"[\0-\x1f]", " ", label))
    return name.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore")


def new_run(logdir: PathLike, name: str) -> Path:
    """An earlier run of the same name is kept, and its curves are not mixed with the new ones."""
    name = _folder_name(name)
    names = itertools.chain([name], (f"{name}-{count}" for count in itertools.count(2)))
    return writable_folder(next(p for each in names if not (p := Path(logdir, each)).exists()))


class Events:
    """A new event file in a run's `folder`. Events wait in memory until `write`.

    TensorBoard drops what the run's earlier files hold from the step `resumed_at` on.
    """

    def __init__(self, folder: Path, resumed_at: int | None = None) -> None:
        now = time.time()
        self.folder = folder
        self._path = folder / f"events.out.tfevents.{now:.6f}.{os.getpid()}"
        self._waiting = [Event(wall_time=now, file_version="brain.Event:2")]
        if resumed_at is not None:
            start = SessionLog(status=SessionLog.START)
            self._waiting.append(Event(wall_time=now, step=resumed_at, session_log=start))

    def add(self, content: Summary, step: int = 0, when: float | None = None) -> None:
        self._waiting.append(Event(wall_time=when or time.time(), step=step, summary=content))

    def scalar(self, tag: str, value: float, step: int = 0, when: float | None = None) -> None:
        self.add(summary.scalar(tag, value), step, when)

    def image(self, tag: str, pixels: np.ndarray, step: int = 0) -> None:
        """Of bytes [height, width, channels]."""
        self.add(summary.image(tag, pixels, dataformats="HWC"), step)

    def text(self, tag: str, markdown: str) -> None:
        self.add(summary.text(tag, markdown))

    def write(self) -> None:
        events, self._waiting = self._waiting, []
        with writing_to(self.folder), self._path.open("ab") as file:
            records = RecordWriter(file)
            for event in events:
                records.write(event.SerializeToString())
