"""Recipes, data, training, evaluation and the cost model."""
