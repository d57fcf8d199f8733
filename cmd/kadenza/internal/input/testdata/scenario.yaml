# A small swarm like Amino, with a partition and then restarts.
base: amino
name: storm
nodes: 60
clients: 10
duration: 5m
lookups: 30
loss: 2%
config:
  alpha: 5
  refresh_interval: 2m
faults:
  - {kind: partition, at: 1m, for: 1m, share: 0.3}
  - kind: restart
    at: 3m
    for: 20s
    share: 0.1
