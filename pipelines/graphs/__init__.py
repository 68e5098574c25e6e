"""The Beam pipeline of each job, from opened input to a published result."""
