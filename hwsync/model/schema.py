"""What every table of a setup has in common."""

from pydantic import BaseModel, ConfigDict

Vector = tuple[float, float, float]


class Table(BaseModel):
    """A TOML table that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
