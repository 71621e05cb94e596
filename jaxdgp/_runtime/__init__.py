"""The machine and the process: devices, threads, memory, the compilation cache and progress."""
