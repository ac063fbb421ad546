"""The built-in executors: where simulator runs happen."""
