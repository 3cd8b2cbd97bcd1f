"""The backup that every method shares, and the iteration of Hordijk and Tijms."""
