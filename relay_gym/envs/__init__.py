"""The Gymnasium environments: views of the simulator."""
