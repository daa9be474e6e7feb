# Infer a plan for each cell, and run it on the simulator in each mode, with no edge added.
scenarios: [simple_ecs, slb_ecs_rds, slb_ecs_redis, eip_slb_ecs, dual_zone_ecs_slb, dual_zone_ecs_slb_rds]
protocol: cloud
ip_cov: [0.6, 0.7, 0.8, 0.9, 1.0]
epsilon: [0.01]
seeds: [0, 1, 2]
methods: [bpop, bpop_safe, graph_safe, intersection]
iterations: 1_000_000
execution:
  modes: [expert, hybrid, explore]
  # With llm_url and llm_model, a model plans and its tokens are counted.
