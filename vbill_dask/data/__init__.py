"""From sources and formulas to chunks of numbers. Knows nothing of models or inference."""
