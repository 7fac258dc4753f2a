"""From a study file to tables: readers, stages, output and the command line."""
