name: gpytorch
