# Settings for dask-jobqueue. Edit them, or put what differs at your site in a file for --config.

jobqueue:
  slurm:
    <<: &every-system
      name: commonpoint
      queue: null                   # the default partition or queue
      walltime: "01:00:00"

      # One job. A process a core suits members written in Python, which hold the GIL.
      cores: 2
      processes: 2
      memory: 4GiB

      # The network that joins the nodes, such as ib0. With none, everything stays on loopback,
      # which serves only when the jobs run on this very machine.
      interface: null

      # Workers leave in good order before the walltime, and not all at once.
      worker-extra-args: [--lifetime, 52m, --lifetime-stagger, 4m]
      death-timeout: 120            # seconds until a worker with no scheduler gives up its job

      log-directory: logs
      local-directory: null         # fast storage on the node, for what Dask spills
      shared-temp-directory: "."    # for the TLS keys, so every node must see it

      job-script-prologue:
        # Dask's default of 64 kB makes glibc hand every temporary array back to the kernel.
        # These are the largest values that glibc would choose by itself.
        - export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432
    account: null

  pbs:
    <<: *every-system
    account: null
    resource-spec: null             # made from cores and memory; Torque needs nodes=1:ppn=2

  sge:
    <<: *every-system
    project: null
    # Grid Engine is not told cores and memory, and these names vary by site. Memory is per core.
    resource-spec: m_mem_free=2G
    job-extra-directives: [-pe smp 2]
