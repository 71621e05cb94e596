"""Takes a finished fit further, with more runs or more sweeps."""
