"""Tables in and out, batch runs and the command line. Private: run `dgff`."""
