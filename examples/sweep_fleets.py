"""Two schedulers on two fleet sizes and three seeds, with differences paired by seed."""

from evcoord.experiments import Scenario, sweep

if __name__ == "__main__":
    scenario = Scenario("two-stage", {"policy.allocator": "proportional", "output.optimum": False})
    vary = {"fleet.size": [100, 200], "policy.scheduler": ["llf", "cheapest"]}
    result = sweep(scenario, vary, seeds=3, baseline={"policy.scheduler": "llf"})
    print(result.differences.query("figure == 'cost'")[["fleet.size", "policy.scheduler", "mean", "low", "high"]])
