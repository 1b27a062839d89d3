"""Finding and loading the model in any checkpoint, and `loco export`, which saves it for plain Transformers."""
