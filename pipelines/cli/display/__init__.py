"""What only the command line shows. Descriptions of outcomes are in `pipelines.display`."""
