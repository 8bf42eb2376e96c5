"""How a model is stated and checked."""
