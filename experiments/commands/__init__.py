"""The commands of `evcoord`. Each imports what it needs when it runs, so that `--help` stays quick."""
