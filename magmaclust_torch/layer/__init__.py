"""`MagmaClustLayer`, its batches and its posterior: a thin cover on the core."""
