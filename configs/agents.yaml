# Plans learned from real agents' runs on τ² telecom's `test` tickets, scored on its `train` tickets.
# It needs two downloads, and says which: bpop sweep agents agents.logs=PATH
protocol: agents
scenarios: ["telecom:train"]
methods: [rehearsed, logs, flat, escalate, recorded]
seeds: [0, 1, 2]
agents:
  runs: [5, 10, 20, 40, 80]
  cases: 500
