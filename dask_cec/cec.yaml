cec:
  timeout: 5 minutes     # how long a product waits for enough shards
  grace: 1s              # how long a worker has to answer a ping; added to deadlines not yet learnt
  heal-after: 2s         # how long the margin may stay short before survivors load more shards
  linger: 15s            # how long after a product an autoscaler keeps the holders, and a worker its loans
  memory-fraction: 0.7   # how much of a worker's memory limit the process and its shards may fill
  stripe-size: 32 MiB    # how much of the matrix one encode task takes
  store-growth: 8        # the store keeps at most this many times data_shards shards
  balance: speed         # "speed" follows speeds; "equal" gives equal shares; "data" repeats bits
  borrow: true           # whether workers may keep extra rows, so that steps follow their speeds
  target-time: null      # such as "200ms": ask an autoscaler for the workers that this takes
  tolerate-domains: 1    # how many failure domains may be lost at once; 0 counts workers only
  domain: null           # read on each worker: its node or zone; by default its host
