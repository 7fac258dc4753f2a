"""How well a fitted model predicts, on the rows it was fitted to and on rows held out."""
