"""The DNO's calculations. Reported load goes in; settings of its equipment, room and cuts come out."""
