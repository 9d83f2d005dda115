"""The one-step problem."""
