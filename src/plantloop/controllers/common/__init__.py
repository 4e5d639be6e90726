"""Settings, limits and checks that several laws share."""
