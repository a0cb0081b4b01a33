"""Many problems in one call. Only this package knows of chunks, threads and devices."""
