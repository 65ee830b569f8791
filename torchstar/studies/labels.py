"""What a user says about a figure. No result depends on it."""

from dataclasses import astuple, dataclass
from typing import Any

from torchstar.errors import require_choice
from torchstar.studies.curves import require_label


class _List(list[Any]):
    labels: "Labels"


class _Dictionary(dict[str, Any]):
    labels: "Labels"


@dataclass(frozen=True)
class Labels:
    x: str | None = None
    y: str | None = None
    against: str | None = None  # the one kind of work that a comparison's curves are drawn against

    def __post_init__(self) -> None:
        for name, label in (("xlabel", self.x), ("ylabel", self.y)):
            if label is not None:
                require_label(name, label)
        if self.against is not None:
            require_choice("against", self.against, ("iterations", "seconds", "evaluations"))

    def attached_to(self, rows: Any) -> Any:
        """Equal rows, from which `plot` draws the same figure as the call that made them."""
        if self == Labels():
            return rows
        marked = _List(rows) if isinstance(rows, list) else _Dictionary(rows)
        marked.labels = self
        return marked

    def over(self, rows: object) -> "Labels":
        """These, or else those that are attached to the `rows`."""
        pairs = zip(astuple(self), astuple(getattr(rows, "labels", self)), strict=True)
        return Labels(*(attached if own is None else own for own, attached in pairs))
