"""The weight gathers of ZeRO's stages."""
