"""Ways in and out of `Trajectories`."""
