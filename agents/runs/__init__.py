"""Training, run folders, stored weights, and loading them."""
