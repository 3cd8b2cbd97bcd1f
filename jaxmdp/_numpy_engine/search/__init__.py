"""The search for a vector whose bounds meet the tolerance, and the methods that propose vectors."""
