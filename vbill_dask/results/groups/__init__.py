"""Tables of group effects: writing them, finding them from rows, and reading them back."""
