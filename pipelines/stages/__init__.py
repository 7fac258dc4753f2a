"""The stages of a study. Each reads, calls the library, and writes."""
