"""The six stages, and `register`, `align` and `estimate` made of them. Paths and file coordinates end here."""
