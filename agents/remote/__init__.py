"""What the aggregator and the DNO do differently on links that delay, lose or repeat messages.

Limits hold without any check being in time, because three bounds hold at every instant: a car draws no more than a
set-point of this step, an aggregator's set-points in force or in flight add up to no more than it holds, and it holds
no more than the DNO has booked for it.
"""
