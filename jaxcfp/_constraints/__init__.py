"""The kinds of constraint. Each is a `Constraint` that users build and `Rows` that solvers use."""
