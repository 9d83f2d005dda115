"""Policies that compute their decision; `registry` has their names."""
