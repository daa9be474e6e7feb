# The paper's experiment on Cloud-IaC-6: 6 scenarios × 5 IP-Cov targets × 4 values of ε.
scenarios:
  - simple_ecs
  - slb_ecs_rds
  - slb_ecs_redis
  - eip_slb_ecs
  - dual_zone_ecs_slb
  - dual_zone_ecs_slb_rds
protocol: cloud
ip_cov: [0.6, 0.7, 0.8, 0.9, 1.0]
epsilon: [0.005, 0.01, 0.02, 0.05]
seeds: [0]
chains: 4
iterations: 1_000_000
max_iterations: 32_000_000  # a cell that has not converged runs on
methods: [bpop, bpop_mode, bpop_safe, graph, graph_safe, majority, inductive, heuristics, intersection, queue_jump]
