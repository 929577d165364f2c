"""Between a net and PowerModels data."""
