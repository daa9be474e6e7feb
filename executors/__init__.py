"""The Graph Execution Engine: runs a plan concurrently, within limits, with a journal."""
