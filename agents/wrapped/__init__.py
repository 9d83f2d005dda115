"""A user's own environment around one of ours: finding it, checking it, training and scoring through it."""
