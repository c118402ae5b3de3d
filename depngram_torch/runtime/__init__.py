"""Where work runs: devices, threads, ranks and memory."""
