"""The gradient hooks for ZeRO's stages."""
