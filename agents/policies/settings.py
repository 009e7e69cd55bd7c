"""The base of a policy's settings."""

from pydantic import BaseModel, ConfigDict


class PolicySettings(BaseModel):
    """Subclass this as `Settings` inside a policy, which is then built as `Policy(settings)`.

    Its fields become the scenario keys `policy.<name>.<field>`, and are checked before the run.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
