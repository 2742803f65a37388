"""Where candidate poses come from, and the pool in which they are refined, scored and ranked."""
