"""Actions and observations. They lie below the simulator, which uses them."""
