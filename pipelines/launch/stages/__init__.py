"""Cuts a Beam pipeline into stages, which `on_cores` runs on this machine and `on_dask` on Dask.

A *stage* is some steps that hand each other Python values, with nothing stored between them. Its
input is cut into numbered *pieces*, each of which goes to one worker. A *bundle* is one run of its
steps, over one piece or several. Elements leave a stage through a *channel*, and travel in
*chunks*: the encoded elements that came of one piece and are for one piece.

Read `steps` first. `translation` turns Beam's graph into those steps, `functions` calls its DoFns
and CombineFns, `fusion` joins the steps into stages, and `program` runs a bundle.
"""
