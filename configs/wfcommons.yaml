# The paper's two scientific workflows, on synthetic orders. Chains run until they converge.
scenarios: [srasearch, epigenomics]
protocol: wfcommons
ip_cov: [0.5, 0.7, 0.85, 0.95]
epsilon: [0.01]
seeds: [0, 1, 2]
seconds: 30
methods: [bpop, bpop_mode, bpop_safe, graph, graph_safe, majority, inductive, heuristics, intersection, queue_jump]
