"""FireWorks, workers and queues. This package knows jobs, and no physics."""
