"""The keys of an exact comparison of two inputs, A and B. Read `sides` first.

It says how a block learns a key's count *before*, in A, and *after*, in B. `changes` names the few
keys whose counts moved most, and `differences` makes a row for every key. `inputs` opens both.
"""
