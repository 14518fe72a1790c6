"""Maximum likelihood for a model that draws random numbers, whose cost can only be estimated by particle filters."""
