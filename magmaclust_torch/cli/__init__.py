"""The `magmaclust` command, a thin layer over the library."""
