"""``dmpc.ipopt`` under the names by which scripts ask for the Ipopt executable."""
