"""Tools that know nothing of nets: output, files, threads, progress and compiling."""
