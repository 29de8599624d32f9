"""Between the user's data and the numerics: fitting, predicting and scoring. Internal."""
