"""A job's tally on disk, and how a job is known again."""
