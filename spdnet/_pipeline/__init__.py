"""The steps from trials to a model's input, and the table of models."""
