"""PID control: the algorithm, decouplers, and the master of a cascade."""
