"""Plays the actions of an episode again. A saved episode holds a copy of this file, so that its scenario repeats."""

from evcoord.agents.policies import PolicySettings
from evcoord.agents.policies.views import SurveyView
from evcoord.experiments.rl.shares import Shares


class Replay(Shares):
    class Settings(PolicySettings):
        shares: dict[str, list[float]]
        """For each aggregator, one a step."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._given, self._step = settings.shares, 0

    def survey(self, view: SurveyView) -> None:
        super().survey(view)
        if any(len(shares) <= self._step for shares in self._given.values()):
            raise ValueError("the saved actions end here; they fit only the episode's own steps")
        self.follow({name: shares[self._step] for name, shares in self._given.items()})
        self._step += 1
