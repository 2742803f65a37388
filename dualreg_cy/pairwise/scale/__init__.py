"""The sources of hypotheses for the scale of a cloud of unknown size. `rescale.py` chooses among them."""
