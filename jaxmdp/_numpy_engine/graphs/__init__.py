"""Graph algorithms on the rows of a model."""
