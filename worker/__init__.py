"""The Celery worker: claims parts of jobs, runs the library and stores what it returns."""
