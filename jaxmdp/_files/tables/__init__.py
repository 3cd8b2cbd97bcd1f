"""Tables in CSV files, Excel workbooks and data frames.

`sheets` and `frames` give rows of text. `header` finds the columns by their `titles`, and `body`
reads them, without the `comments`. `layouts` makes one list of transitions, `rewards` finds what it
earns, and `table` builds the model.
"""
