"""Who holds which shard and computes which rows. Pure: time is an argument."""
