"""A Markov chain over named states, carried forward for each loan along each path."""
