"""The kinds of model, and their checks. `interface` lists what the code above may ask of them."""
