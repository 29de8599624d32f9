"""What the data and the residuals show, beside the model itself."""
