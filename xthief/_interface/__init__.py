"""What talks to a person: the command line, the report and the plots."""
