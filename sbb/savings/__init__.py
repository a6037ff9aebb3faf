"""What planning with scenarios saves against planning for their mean, and what a perfect forecast would save."""
