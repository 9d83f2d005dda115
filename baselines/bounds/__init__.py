"""Lower bounds on the long-run mean cost of any policy."""
