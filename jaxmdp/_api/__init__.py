"""One file for each public function: check the arguments, pick the engine, build the result."""
