"""`--help` with the options in groups, the most needed first."""

from typing import Any

from typer.core import TyperCommand

from torchstar.problem.option_table import Group
from torchstar.problem.parts import methods_by_kind


class GroupedCommand(TyperCommand):
    """An option's group is its `rich_help_panel`. One without it is a common option."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[Any]] = {title: [] for title in ("Arguments", *Group)}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            if parameter.param_type_name == "argument":
                sections["Arguments"].append(record)
            else:
                sections[getattr(parameter, "rich_help_panel", None) or Group.COMMON].append(record)
        names = {parameter.name for parameter in self.params}
        if "method" in names:
            sections["Built-in methods"] = methods_by_kind()
        elif "methods" in names:  # `compare` has icsi for instantaneous CSI.
            sections["Built-in methods"] = methods_by_kind("instantaneous")
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
