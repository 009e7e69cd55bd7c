"""Where an aggregator stands in the exchange of the current step, and so what it asks for next."""

from dataclasses import dataclass

from .tiers import Ask


@dataclass
class Round:
    step: int = 0
    is_new: bool = False
    """The scheduler has not decided since the step began."""
    stale: bool = False
    """Something has changed since it last decided."""
    looks_ahead: bool = True
    """Its last answer went beyond the current step. If not, later steps are not asked for."""
    wants_more: bool = False
    """The allocation holds a car back."""
    shares_later_steps: bool = False
    """Its last first request opened a round, in which later steps are shared out again."""
    asks_left: int = 0
    """How many more requests may follow up the last allocation."""
    losses: int = 0
    """How often in this step the DNO has taken back power that was planned for a later one."""
    wake_us: int = -1
    """When it is to ask again, if no event comes first."""

    def begin(self, step: int) -> None:
        self.step, self.is_new, self.losses = step, True, 0

    def first_ask(self, at_round: bool, rounds: int) -> Ask:
        """The first request after a step has begun or a car has come. Later steps are shared out only `at_round`."""
        ask = Ask.ROUND if self.is_new and (at_round or not self.looks_ahead) else Ask.TOP_UP
        self.asks_left = rounds - 1 if ask == Ask.ROUND else 1
        self.stale, self.shares_later_steps = True, self.is_new and at_round
        return ask

    def note_loss(self, rounds: int) -> None:
        """It may then ask for other steps. Otherwise it would be offered only the present one, however dear."""
        self.losses += 1
        self.asks_left = max(self.asks_left, int(self.losses <= rounds))

    def may_ask_again(self) -> bool:
        """Counts the request, if it may be made."""
        allowed = self.asks_left > 0 and self.looks_ahead
        self.asks_left = self.asks_left - 1 if allowed else 0
        return allowed

    def decided(self, wants_more: bool) -> None:
        self.is_new, self.stale, self.wants_more = False, False, wants_more
