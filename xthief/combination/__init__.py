"""The paper's methods on labelled arrays.

A call checks its arguments with `inputs_of`, completes and screens the panel with `Problem.of`,
solves it with `run`, and answers with `Problem.wrap`.
"""
