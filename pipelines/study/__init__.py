"""The study file: its sections, and how it is loaded and checked."""
