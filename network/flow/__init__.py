"""A feeder and its load go in; voltages, currents and the room left to each limit come out, for many cases at once."""
