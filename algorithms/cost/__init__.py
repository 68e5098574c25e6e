"""What a job will cost. Nothing here imports a kernel, so that `plan` starts at once."""
