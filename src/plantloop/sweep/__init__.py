"""Many runs on many workers: sweeps, and the machinery that studies and soaks share."""
