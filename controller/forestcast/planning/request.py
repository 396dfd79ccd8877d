"""What a user asks for."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Algorithm = Literal["pa", "ca", "refine", "exact", "emcf"]

MAX_CHAIN = 16


class Receiver(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    host: str
    delay_bound_ms: float | None = None


class Request(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    group: str | None = None
    source: str | None = None
    chain: tuple[str, ...] = ()
    servers: tuple[str, ...] | None = None
    receivers: tuple[str | Receiver, ...] = ()
    delay_bound_ms: float
    algorithm: Algorithm = "refine"
    effort: float = 1
    seed: int = 0
    time_limit_s: float = 30
    bandwidth_mbps: float | None = None
    priority: int = 0
    open_to_joins: bool = False

    def bounds(self) -> dict[str, float]:
        """Each receiver's bound in ms, by its name as the request spells it."""
        receivers = (Receiver(host=item) if isinstance(item, str) else item for item in self.receivers)
        return {receiver.host: receiver.delay_bound_ms or self.delay_bound_ms for receiver in receivers}
