"""Work that is done with runs: identification, replay, sweeps, soaks and the papers' studies."""
