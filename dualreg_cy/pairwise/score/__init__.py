"""The log-odds of a pose, from how well the surfaces agree and from conflicts with free space."""
