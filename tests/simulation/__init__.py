"""The real client, scheduler and worker halves, on a modelled cluster that a seed decides."""
