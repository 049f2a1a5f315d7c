"""Where walkers live and what a site costs."""
