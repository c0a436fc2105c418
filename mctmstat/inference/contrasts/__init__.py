"""What a covariate does to outcomes: the model's predictions for all rows, corrected by their residuals."""
