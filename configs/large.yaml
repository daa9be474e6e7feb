# Two workflows of about 250 tasks, from 50 synthetic runs in which 1 % of steps ignore the order.
scenarios: ["epigenomics:255", "montage:255"]
protocol: noise
runs: 50
noise: 0.01
epsilon: [infer]
methods: [bpop, bpop_mode, bpop_safe, graph, graph_safe, majority, inductive, heuristics, intersection, queue_jump]
