name: gpytorch_sparse
