"""Control laws, and the client that runs any of them against a plant server. Internal."""
