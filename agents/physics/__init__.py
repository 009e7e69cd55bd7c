"""What no policy can change: time, a car's stay, its battery and its meter."""
