"""Wrap a built-in policy: `ga`, with every car held to 80 % of its rating."""

from dataclasses import replace

from evcoord.agents.policies import built_in
from evcoord.experiments import Scenario, compare


class Gentle(built_in("ga")):
    def schedule(self, view):
        return super().schedule(replace(view, max_kw=0.8 * view.max_kw))


print(compare(Scenario("two-stage", {"fleet.size": 300}), ["ga", Gentle]).table[["cost", "mean_wait_h", "peak_kw"]])
