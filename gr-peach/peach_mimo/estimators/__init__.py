"""Channel estimators, and the numerical parts that they share."""
