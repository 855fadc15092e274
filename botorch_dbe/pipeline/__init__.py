"""The way from the checked arguments of an optimizer to its candidates.

A step is one joint optimization in three stages: it finds initial conditions (`starts`), optimizes
from each (`search`), and makes the results feasible and evaluates them (`finish`). A joint batch
takes one step, and a sequential batch one for each point. A level is one set of fixed features,
such as an entry of `fixed_features_list`, with the restarts that share it.
"""
