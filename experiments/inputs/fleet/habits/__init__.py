"""Drivers who live from day to day: a preset or a charging log goes in, and the sessions of a fleet come out.

`preset` and `log` say when each car is at home and what it has driven, `batteries` when it plugs in and what it asks
for, and `homes` where it lives. `fleet` joins them.
"""
