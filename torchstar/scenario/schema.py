"""The schema of a scenario file. Defaults are the paper's set-up."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from torchstar.errors import suggestion
from torchstar.limits import MAX_ANTENNAS, MAX_ELEMENTS, MAX_USERS
from torchstar.scenario.section import COMMA_ADVICE, Section, lowered

SIDES = ("transmission", "reflection")
_LIGHT_SPEED = 299_792_458.0


def side_name(value: Any) -> str:
    """The side that a word such as `t`, `R`, `transmit` or `reflection` names; or 0 or 1."""
    if value in (0, 1, "0", "1"):
        return SIDES[int(value.real if isinstance(value, complex) else value)]
    word = str(value).strip().lower()
    for name, stem in zip(SIDES, ("transmit", "reflect"), strict=True):
        if word and (name.startswith(word) or word.startswith((stem[:-1], name[0] + "x"))):
            return name
    raise ValueError(f"got {value!r}; give transmission (t) or reflection (r)")


def _worded_side(value: Any) -> str:
    if str(value).strip().isdigit():
        raise ValueError(
            f"the number {value} is ambiguous; give transmission (t) or reflection (r)"
        )
    return side_name(value)


def _position(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"give [x, y] in metres; beware of a decimal comma: {COMMA_ADVICE}")
    return value


def _concentration(value: Any) -> Any:
    return None if lowered(value) in ("none", "inf", ".inf", "infinity", math.inf) else value


Position = Annotated[tuple[float, float], BeforeValidator(_position)]
Exponent = Annotated[float, Field(ge=0, le=10)]
Share = Annotated[float, Field(ge=1e-6, le=1e6)]
Dbm = Annotated[float, Field(ge=-250, le=150)]


class Direction(Section):
    """Gaussian scattering around one direction, measured from the surface's normal."""

    azimuth_deg: float = Field(ge=-180, le=180)
    elevation_deg: float = Field(default=0, ge=-90, le=90)
    spread_deg: float = Field(ge=0, le=180)


class Node(Section):
    """One end of a link with the surface."""

    scattering: Direction | Literal["isotropic", "uncorrelated"] = "isotropic"

    @field_validator("scattering", mode="before")
    @classmethod
    def _scattering(cls, value: Any) -> Any:
        if isinstance(value, dict | Direction):
            return Direction.model_validate(value)
        names = ("isotropic", "uncorrelated")
        if lowered(value) not in names:
            raise ValueError(
                f"got {value!r}; {suggestion(str(value), names)} "
                "(or give azimuth_deg, elevation_deg and spread_deg)"
            )
        return lowered(value)


class BaseStation(Node):
    antennas: int = Field(default=64, ge=1, le=MAX_ANTENNAS)
    position: Position = (0, 0)
    path_loss_exponent: Exponent = 2.5


class User(Node):
    side: Annotated[str, BeforeValidator(_worded_side)]
    position: Position
    path_loss_exponent: Exponent | None = None
    priority: Share = 1
    weight: Share = 1

    @property
    def exponent(self) -> float:
        if self.path_loss_exponent is not None:
            return self.path_loss_exponent
        return 3.0 if self.side == "transmission" else 2.5


class Surface(Section):
    rows: int = Field(default=8, ge=1)
    columns: int = Field(default=8, ge=1)
    spacing: float = Field(default=0.25, ge=1e-4, le=100)
    position: Position = (50, 10)

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if self.rows * self.columns > MAX_ELEMENTS:
            raise ValueError(
                f"rows × columns is {self.rows * self.columns:,} elements; "
                f"use at most {MAX_ELEMENTS:,}"
            )
        return self


class Impairments(Section):
    kappa_bs: float = Field(default=0, ge=0, le=1)
    kappa_ue: float = Field(default=0, ge=0, le=1)
    phase_concentration: Annotated[
        Annotated[float, Field(ge=0)] | None, BeforeValidator(_concentration)
    ] = None
    distortion: Annotated[Literal["per_antenna", "aggregate"], BeforeValidator(lowered)] = (
        "per_antenna"
    )


class Levels(Section):
    """The noise and the power budget of an array file."""

    noise_dbm: Dbm
    power_dbm: Dbm


class Scenario(Section):
    """Geometry, scattering and hardware: lengths in metres, spacing in wavelengths."""

    wavelength_m: float | None = Field(default=None, ge=1e-7, le=1e4)
    carrier_ghz: float | None = Field(default=None, ge=1e-4, le=1e6)
    bandwidth_hz: float = Field(default=200_000, ge=1, le=1e13)
    power_dbm: Dbm = 20
    base_station: BaseStation = BaseStation()
    surface: Surface = Surface()
    impairments: Impairments = Impairments()
    users: list[User]

    @field_validator("users", mode="before")
    @classmethod
    def _some_users(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple) or not 1 <= len(value) <= MAX_USERS:
            raise ValueError(f"give a list of 1 to {MAX_USERS} users, each with side and position")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.wavelength_m is not None and self.carrier_ghz is not None:
            raise ValueError("wavelength_m and carrier_ghz say the same thing; keep one")
        places = {f"users.{index}": user.position for index, user in enumerate(self.users)}
        for key, place in {"base_station": self.base_station.position, **places}.items():
            if math.dist(place, self.surface.position) < self.wavelength:
                raise ValueError(
                    f"{key}.position: {list(place)} is on top of the surface; "
                    "move it at least one wavelength away"
                )
        return self

    @property
    def wavelength(self) -> float:
        if self.carrier_ghz is not None:
            return _LIGHT_SPEED / (self.carrier_ghz * 1e9)
        return 0.1 if self.wavelength_m is None else self.wavelength_m

    @property
    def noise_dbm(self) -> float:
        return -174 + 10 * math.log10(self.bandwidth_hz)
