"""The checks that LoCo makes at install and before each optimizer step."""
