"""The fast methods for one hop of forwarding and XOR, where an outcome is the set of recovered sensors."""
