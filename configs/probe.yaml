# From the real traces alone, find the hidden concurrency by trials on the simulator.
scenarios: [simple_ecs, slb_ecs_rds, slb_ecs_redis, eip_slb_ecs, dual_zone_ecs_slb, dual_zone_ecs_slb_rds]
protocol: real
epsilon: [0.01]
seeds: [0, 1, 2]
methods: [probe, probe_unverified, random_orders, paper_protocol, registry, bpop_safe, intersection]
iterations: 1_000_000
trials: 30
