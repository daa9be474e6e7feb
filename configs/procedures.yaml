# The experiment of agents.yaml on synthetic procedures, one for each seed. It needs no download.
protocol: agents
scenarios: [procedures, "procedures:sloppy", "procedures:flaky"]
methods: [rehearsed, logs, flat, recorded]
seeds: [100, 101, 102, 103, 104, 105, 106, 107, 108, 109, 110, 111, 112, 113, 114, 115, 116, 117, 118, 119]
agents:
  runs: [5, 10, 40]
  cases: 50
