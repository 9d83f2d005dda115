"""The learning algorithms, their settings, and the adapter for Stable-Baselines3."""
