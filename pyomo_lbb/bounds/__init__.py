"""The engines that produce certificates."""
