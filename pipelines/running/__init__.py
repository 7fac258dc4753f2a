"""How stages run: order, storage, workers and progress."""
