"""The notebooks' runner, the command line, plots and tables."""
