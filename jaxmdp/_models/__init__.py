"""The kinds of model. Each applies itself through a `Table`; nothing above looks inside."""
