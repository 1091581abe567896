"""The experiments of Yi and Zorzi's paper, and the filters that it compares."""
