"""How long to run for a steady state: the warm-up, the horizon and the number of replicas."""
