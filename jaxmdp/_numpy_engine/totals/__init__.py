"""Total rewards and the probabilities of reaching a target."""
