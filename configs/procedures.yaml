# The experiment of agents.yaml on synthetic procedures, one for each seed. It needs no download.
protocol: agents
scenarios: [procedures, "procedures:untidy", "procedures:sloppy", "procedures:flaky"]
methods: [rehearsed, logs, flat, recorded]
seeds: [300, 301, 302, 303, 304, 305, 306, 307, 308, 309, 310, 311, 312, 313, 314, 315, 316, 317, 318, 319, 320, 321, 322, 323, 324, 325, 326, 327, 328, 329, 330, 331, 332, 333, 334, 335, 336, 337, 338, 339]
agents:
  runs: [10, 40]
  cases: 60
