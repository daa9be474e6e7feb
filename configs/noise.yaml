# 20 synthetic runs of each scenario, in which one step in twenty ignores the order.
scenarios: [simple_ecs, slb_ecs_rds, slb_ecs_redis, eip_slb_ecs, dual_zone_ecs_slb, dual_zone_ecs_slb_rds]
protocol: noise
runs: 20
noise: 0.05
epsilon: [0.05]
seeds: [0, 1, 2]
iterations: 1_000_000
methods: [bpop, bpop_mode, bpop_safe, graph, graph_safe, majority, inductive, heuristics, intersection, queue_jump]
