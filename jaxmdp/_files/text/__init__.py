"""What the text formats share: lines, columns, numbers, names and lists of transitions."""
