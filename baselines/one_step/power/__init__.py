"""The parts of power control that hold for any kind of relaying."""
