"""Tables wherever they are kept, as chunks of named columns."""
