"""WorkBench (olly-styles/WorkBench, MIT): a stand-in for its office tools, and the score."""
