"""From a confounded log to a better policy: proposing several, choosing one, and judging it on other episodes."""
