"""Studies: a grid of training runs, on local cores or a Ray cluster."""
