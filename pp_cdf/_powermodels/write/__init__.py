"""From a Point to PowerModels' result dictionary."""
