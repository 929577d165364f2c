"""From the text of a file to PowerModels data."""
