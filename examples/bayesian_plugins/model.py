def line(x, theta):
    return theta[0] * x[:, 0]
