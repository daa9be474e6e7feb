"""WorkBench's office requests (olly-styles/WorkBench, MIT): a stand-in for its tools, and the score."""
