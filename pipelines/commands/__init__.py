"""The commands besides a study's stages."""
