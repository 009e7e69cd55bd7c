"""Watch a run as a Mesa model: who is waiting at 20:00, and how many cars wait in each step."""

from mesa import DataCollector

from evcoord.experiments import Model, Scenario


class Watched(Model):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.collector = DataCollector(
            {
                "time": "now",
                "waiting": lambda model: len(model.evs.select(lambda ev: ev.waiting)),
                "ev_kw": lambda model: model.evs.agg("kw", sum),
            }
        )

    def step(self):
        super().step()
        self.collector.collect(self)


model = Watched(Scenario("two-stage", {"fleet.size": 300}))
model.advance_to("20:00")
waiting = model.evs.select(lambda ev: ev.waiting)
print(f"At {model.now:%H:%M}, {len(waiting)} cars wait for {waiting.agg('need_kwh', sum):,.0f} kWh")

run = model.finish()
print(model.collector.get_model_vars_dataframe().set_index("time").iloc[::4])
print(f"The day cost {run.summary['cost']:,.2f}")
