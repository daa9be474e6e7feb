"""A two-node Ray cluster on loopback. It prints its address, then obeys "kill" and "add"."""

import sys

from executors.cluster import without_dashboard

if __name__ == "__main__":
    with without_dashboard():
        from ray.cluster_utils import Cluster

        node = {"num_cpus": 1, "object_store_memory": 100 * 2**20}
        cluster = Cluster(initialize_head=True, head_node_args=node | {"include_dashboard": False})
        worker = cluster.add_node(**node)
        print(cluster.address, flush=True)
        for command in sys.stdin:
            if command.strip() == "kill":
                cluster.remove_node(worker, allow_graceful=False)
            else:
                worker = cluster.add_node(**node)
            print("done", flush=True)
        cluster.shutdown()
