"""Future paths of the market: drawn from a process, stated, or the Federal Reserve's."""
