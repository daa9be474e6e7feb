# Plans learned from real agents' runs, scored on cases that they were not learned from. Each
# benchmark needs its data, and is passed over without it:
#   bpop sweep agents agents.logs=PATH agents.workbench=FOLDER agents.decisions=FOLDER
protocol: agents
scenarios: ["telecom:train", workbench, "workbench:unseen", decisions]
methods: [rehearsed, logs, flat, escalate, recorded, nothing]
seeds: [0, 1, 2]
agents:
  runs: [5, 10, 20, 40, 80]
  cases: 500
