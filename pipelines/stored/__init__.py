"""Each stage's output: how it is written, and how others read it."""
