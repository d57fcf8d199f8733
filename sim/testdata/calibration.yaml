# The run behind the comparison with published figures in docs/simulation.md.
base: amino
nodes: 14000
records: 500
reads: 3000
lookups: 2000
