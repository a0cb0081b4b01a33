"""LDLᵀ factorisations of symmetric quasi-definite matrices whose pattern is known when tracing."""
