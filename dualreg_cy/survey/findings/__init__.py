"""What a survey's result must say in words, each piece with the option that acts on it."""
