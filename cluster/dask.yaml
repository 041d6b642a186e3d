# Dask's settings for a cluster that runs rvdask. hosts.sh applies them. To use them without it,
# copy this file into ~/.config/dask/ on every host.
distributed:
  scheduler:
    # A worker that has frozen is dropped after this long, and others take over its pieces.
    worker-ttl: 2 minutes
  comm:
    timeouts:
      connect: 60s
      # A worker whose network has gone is dropped after this long.
      tcp: 30s
  worker:
    # rvdask's memory is in running tasks. None of it can be spilled, so a pause would never end.
    memory:
      target: false
      spill: false
      pause: false
      terminate: 0.95
    profile:
      enabled: false
  nanny:
    pre-spawn-environ:
      # With Dask's own value, malloc returns each large array to the system and faults it in again.
      MALLOC_TRIM_THRESHOLD_: 134217728
      MALLOC_MMAP_THRESHOLD_: 33554432
