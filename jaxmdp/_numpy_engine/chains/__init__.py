"""The Markov chain of a policy, and what it does in the long run."""
