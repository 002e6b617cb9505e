"""The evidence on a fitted model: how sure its clusters are, and whom they fail to explain."""
