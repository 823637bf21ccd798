"""How well a fit describes data: checks, cross-validation, scores and the sandwich."""
