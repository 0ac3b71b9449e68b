"""The closed loop: its simulation, its noise, and the reduction of a compensator."""
