"""What the aggregator and the DNO add on links that delay, lose or repeat messages.

They request, allocate, plan, report, check and offer as on perfect links. But no check can be counted on to come in
time, so a plan is carried out only as far as the DNO has *cleared* it. Three bounds then hold at every instant: a car
draws no more than a set-point of this step; an aggregator's set-points, in force or in flight, add up to no more than
it holds; and the feeder could carry all that the aggregators hold.
"""
