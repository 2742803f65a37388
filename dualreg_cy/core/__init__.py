"""What every other folder builds on: the cloud, geometry, errors, settings, threads and progress."""
