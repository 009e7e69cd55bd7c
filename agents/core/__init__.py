"""The three ideas that every planner shares: a device's flexibility, a shared limit, and the objective.

They go into one of two solvers, the booking kernel or a linear programme, and a plan comes out.
"""
