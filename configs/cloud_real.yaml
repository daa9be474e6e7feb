# The benchmark's 60 successful runs as they are, with nothing synthetic.
scenarios: [simple_ecs, slb_ecs_rds, slb_ecs_redis, eip_slb_ecs, dual_zone_ecs_slb, dual_zone_ecs_slb_rds]
protocol: real
epsilon: [0.01]
seeds: [0, 1, 2]
iterations: 1_000_000
methods: [bpop, bpop_mode, bpop_safe, graph, graph_safe, majority, inductive, heuristics, intersection, queue_jump]
