"""Plugins for trainers that have their own way to add a callback. Each module imports its trainer's package."""
