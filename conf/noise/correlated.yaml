name: correlated
