"""Recipes: their keys, their layers, and how those are merged and checked."""
