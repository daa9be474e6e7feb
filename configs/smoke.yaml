# Every method on four small cells, to check an installation.
scenarios: [simple_ecs, eip_slb_ecs]
protocol: cloud
ip_cov: [0.6, 1.0]
epsilon: [0.01]
methods: [bpop, bpop_mode, bpop_safe, graph, graph_safe, majority, inductive, heuristics, intersection, queue_jump]
seconds: 30
queue_jump:
  iterations: 20_000
