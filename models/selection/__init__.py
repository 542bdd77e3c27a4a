"""Variable selection: which predictors matter, and how sure that is."""
