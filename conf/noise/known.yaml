name: known
