"""Work cut into steps, which a cache can keep and which threads or Prefect can run."""
