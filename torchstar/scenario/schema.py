"""The schema of a scenario file. Defaults are the paper's set-up."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from torchstar.errors import suggestion
from torchstar.limits import MAX_ANTENNAS, MAX_ELEMENTS, MAX_USERS
from torchstar.scenario.quantities import (
    Concentration,
    Dbm,
    DecibelRange,
    Exponent,
    Facing,
    Gain,
    GainRange,
    Position,
    Share,
    Spacing,
    Spacings,
    Spread,
    Symbols,
    within,
)
from torchstar.scenario.regions import Box, Place, Region, Ring, region_of
from torchstar.scenario.section import Section, lowered

SIDES = ("transmission", "reflection")
LIGHT_SPEED = 299_792_458.0
_BEYOND_THE_PAPER = (
    "noise_dbm",
    "noise_figure_db",
    "facing_deg",
    "departure",
    "direct",
    "rician_db",
    "path_gain_db",
    "gain_at_1m_db",
    "pilot_dbm",
    "tilt_deg",
    "pattern_exponent",
    "amplifier_dbm",
    "amplifier_gain_db",
    "amplifier_noise_dbm",
)
_PILOT_LENGTHS = ("pilot_symbols", "coherence_symbols")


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


class Departure(Section):
    """Gaussian scattering around one direction; in a placed scenario, by default the node's."""

    azimuth_deg: float | None = Field(default=None, ge=-180, le=180)
    spread_deg: Spread


class Direction(Departure):
    """The same at the surface, measured from its normal."""

    elevation_deg: float | None = Field(default=None, ge=-90, le=90)


def _named_or(kind: type[Departure], *names: str) -> BeforeValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, dict | kind):
            return kind.model_validate(value)
        if lowered(value) not in names:
            keys = ", ".join(kind.model_fields)
            raise ValueError(f"got {value!r}; {suggestion(str(value), names)} (or give {keys})")
        return lowered(value)

    return BeforeValidator(validate)


Scattering = Annotated[Direction | str, _named_or(Direction, "isotropic", "uncorrelated")]
AtStation = Annotated[Departure | str, _named_or(Departure, "paper", "uncorrelated")]


class Link(Section):
    """The strength of one link, and how much of it is a line of sight."""

    path_loss_exponent: Exponent | None = None
    path_gain_db: GainRange | None = None
    gain_at_1m_db: Gain | None = None
    rician_db: DecibelRange | None = None

    def ranged_keys(self) -> list[str]:
        """Those that hold a range [low, high]."""
        values = {"path_gain_db": self.path_gain_db, "rician_db": self.rician_db}
        for name in ("scattering", "departure"):
            if isinstance(kind := getattr(self, name, None), Departure):
                values[f"{name}.spread_deg"] = kind.spread_deg
        return [key for key, value in values.items() if isinstance(value, tuple)]

    def gain(
        self, distance: np.ndarray, at_1m: float, exponent: float | np.ndarray, quantile: np.ndarray
    ) -> np.ndarray:
        """The linear power gain [...]. `at_1m` and `exponent` stand in for keys that are not given,
        and `quantile` [...] picks from a range."""
        if self.path_gain_db is not None:
            return 10 ** (within(self.path_gain_db, quantile) / 10)
        if self.gain_at_1m_db is not None:
            at_1m = 10 ** (self.gain_at_1m_db / 10)
        stated = self.path_loss_exponent
        return at_1m * distance ** -(exponent if stated is None else stated)


class Direct(Link):
    departure: AtStation = "uncorrelated"


class BaseStation(Link):
    scattering: Scattering = "isotropic"
    antennas: int = Field(default=64, ge=1, le=MAX_ANTENNAS)
    position: Position = (0, 0)
    facing_deg: Facing | None = None
    spacing: Spacing | None = None
    departure: AtStation | None = None

    @model_validator(mode="after")
    def _fixed(self) -> Self:
        if keys := self.ranged_keys():
            raise ValueError(f"{keys[0]}: only a user's may be a range; give one number")
        return self


class User(Link):
    scattering: Scattering = "isotropic"
    side: Annotated[str, BeforeValidator(_worded_side)] | None = None
    position: Place
    count: int = Field(default=1, ge=1, le=MAX_USERS)
    priority: Share = 1
    weight: Share = 1
    served: bool = True
    antennas: int | None = Field(default=None, ge=1, le=MAX_USERS)
    facing_deg: Facing | None = None
    direct: Direct | None = None


class Surface(Section):
    rows: int = Field(default=8, ge=1)
    columns: int = Field(default=8, ge=1)
    spacing: Spacings = 0.25
    position: Position = (50, 10)
    facing_deg: Facing | None = None
    tilt_deg: float | None = Field(default=None, ge=-180, le=180)
    pattern_exponent: float | None = Field(default=None, ge=0, le=50)

    @property
    def spacings(self) -> tuple[float, float]:
        """From column to column (along x), and from row to row (along y)."""
        return self.spacing if isinstance(self.spacing, tuple) else (self.spacing, self.spacing)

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
    phase_concentration: Concentration = None
    distortion: Annotated[Literal["per_antenna", "aggregate"], BeforeValidator(lowered)] = (
        "per_antenna"
    )


class Levels(Section):
    """The noise and the power budget of an array file."""

    noise_dbm: Dbm
    power_dbm: Dbm


class PilotKeys(Section):
    """The pilots of any source. Without `pilot_dbm`, channels are known."""

    pilot_dbm: Dbm | None = None
    pilot_symbols: Symbols | None = None
    coherence_symbols: Symbols | None = None

    @field_validator("pilot_dbm", mode="before")
    @classmethod
    def _none_in_words(cls, value: Any) -> Any:
        return None if lowered(value) == "none" else value


class AmplifierKeys(Section):
    """Any of them makes the surface active."""

    amplifier_dbm: Dbm | None = None
    amplifier_gain_db: float | None = Field(default=None, ge=0, le=120)
    amplifier_noise_dbm: Dbm | None = None

    @field_validator("amplifier_dbm", "amplifier_gain_db", "amplifier_noise_dbm", mode="before")
    @classmethod
    def _no_level(cls, value: Any) -> Any:
        return None if lowered(value) == "none" else value

    @property
    def active(self) -> bool:
        return any(getattr(self, name) is not None for name in AmplifierKeys.model_fields)


class Scenario(AmplifierKeys, PilotKeys):
    """Geometry, scattering and hardware: lengths in metres, spacing in wavelengths."""

    wavelength_m: float | None = Field(default=None, ge=1e-7, le=1e4)
    carrier_ghz: float | None = Field(default=None, ge=1e-4, le=1e6)
    bandwidth_hz: float = Field(default=200_000, ge=1, le=1e13)
    noise_dbm: Dbm | None = None
    noise_figure_db: float | None = Field(default=None, ge=0, le=100)
    power_dbm: Dbm = 20
    base_station: BaseStation = BaseStation()
    surface: Surface = Surface()
    impairments: Impairments = Impairments()
    users: list[User]

    @field_validator("users", mode="before")
    @classmethod
    def _some_users(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple) or not 1 <= len(value) <= MAX_USERS:
            raise ValueError(f"give a list of 1 to {MAX_USERS} users, each with a position")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.wavelength_m is not None and self.carrier_ghz is not None:
            raise ValueError("wavelength_m and carrier_ghz say the same thing; keep one")
        if self.noise_dbm is not None and self.noise_figure_db is not None:
            raise ValueError("noise_dbm already includes noise_figure_db; keep one")
        if (total := sum(self.user_antennas)) > MAX_USERS:
            what = "antennas" if total > len(self.user_antennas) else "counts"
            raise ValueError(f"users: their {what} add up to {total}; use at most {MAX_USERS}")
        return self

    @property
    def user_antennas(self) -> list[int]:
        """Of each of the K users."""
        return [user.antennas or 1 for user in self.users for _ in range(user.count)]

    @property
    def random(self) -> bool:
        """Whether any user has a region or a range."""
        regions = any(isinstance(user.position, Region) for user in self.users)
        return regions or any(link.ranged_keys() for link in self.links().values())

    def nodes(self) -> dict[str, BaseStation | User]:
        """Both ends of the surface's links, by key."""
        users = {f"users.{index}": user for index, user in enumerate(self.users)}
        return {"base_station": self.base_station, **users}

    def links(self) -> dict[str, Link]:
        """`nodes`, and the direct links."""
        direct = {f"users.{i}.direct": u.direct for i, u in enumerate(self.users) if u.direct}
        return {**self.nodes(), **direct}

    @property
    def wavelength(self) -> float:
        if self.carrier_ghz is not None:
            return LIGHT_SPEED / (self.carrier_ghz * 1e9)
        return 0.1 if self.wavelength_m is None else self.wavelength_m

    @property
    def noise_level(self) -> float:
        """In dBm."""
        if self.noise_dbm is not None:
            return self.noise_dbm
        return -174 + 10 * math.log10(self.bandwidth_hz) + (self.noise_figure_db or 0)

    @property
    def classic(self) -> bool:
        """Whether it keeps to the keys of the paper's model, whose default is `gaussian`."""
        parts = (self, self.surface, *self.nodes().values())
        places = (region_of(part.position) for part in (self.surface, *self.nodes().values()))
        return (
            self.base_station.spacing is None
            and all(isinstance(each, Box | Ring) and not each.has_height for each in places)
            and all(getattr(part, key, None) is None for part in parts for key in _BEYOND_THE_PAPER)
        )

    def described(self) -> dict[str, Any]:
        """JSON that gives this scenario again."""
        unused = set() if self.noise_dbm is None else {"bandwidth_hz"}
        return dict(_plain(self.model_dump(exclude=unused)))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        unsaid = dict.fromkeys((*_BEYOND_THE_PAPER, *_PILOT_LENGTHS, "z", "antennas"))
        unsaid |= {"count": 1, "served": True}
        used = (key for key, each in value.items() if key not in unsaid or each != unsaid[key])
        return {key: _plain(value[key]) for key in used}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return str(value) if isinstance(value, float) and math.isinf(value) else value
