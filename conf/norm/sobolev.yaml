name: sobolev
