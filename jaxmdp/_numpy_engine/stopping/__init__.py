"""Totals until a run stops: settling among end components, total rewards and reachability."""
