"""`--help` with the options in groups, the most needed first."""

from typing import Any

from typer.core import TyperCommand

from torchstar.problem.parts import methods_by_kind

_COMMON = "Common options"
# An option that is not named here is listed last under `_COMMON`.
_GROUPS = {
    _COMMON: "--surface --vary --methods --method --set --out --plot --json --logdir --seed",
    "What to design for": "--utility --protocol --precoder --instantaneous --target-rate",
    "Draws and scoring": "--samples --drops --holdout --outage",
    "Real elements": "--phase-bits --coupled --states --ports",
    "Pilot overhead": "--coherence --pilot-dbm --perfect-csi",
    "Search": "--objective --starts --max-iterations --tolerance --start --checkpoint",
    "Hardware": "--device --threads --ray",
    "Rarely needed": "--optimizer --max-min --certify --icsi-optimizer",
}


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, options = [], {}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            if parameter.param_type_name == "argument":
                arguments.append(record)
            else:
                options[parameter.opts[0]] = record
        sections, methods = {"Arguments": arguments}, []
        if options.keys() & {"--method", "--methods"}:  # `compare` has icsi for instantaneous CSI.
            methods = methods_by_kind(*["instantaneous"] * ("--methods" in options))
        for title, flags in _GROUPS.items():
            sections[title] = [options.pop(flag) for flag in flags.split() if flag in options]
        sections[_COMMON] += options.values()
        sections["Built-in methods"] = methods
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
